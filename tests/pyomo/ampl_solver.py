"""Stands in for an installed AMPL solver, with an NL reader that ocdsl does not use: CasADi's own."""

import sys
from pathlib import Path

import casadi as ca


def solve(path):
    """The result, and whether IPOPT converged."""
    builder = ca.NlpBuilder()
    builder.import_nl(str(path))
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-10}}
    nlp = {"x": ca.vertcat(*builder.x), "f": builder.f, "g": ca.vertcat(*builder.g)}
    solver = ca.nlpsol("solver", "ipopt", nlp, options)
    bounds = {"lbx": builder.x_lb, "ubx": builder.x_ub, "lbg": builder.g_lb, "ubg": builder.g_ub}
    return solver(x0=builder.x_init, **bounds), solver.stats()["success"]


def main(arguments):
    if "-AMPL" not in arguments:
        print("stand-in 1.0.0, ASL(20190605)")
        return
    if "crash=1" in arguments:
        sys.exit("out of licences")
    path = Path(next(argument for argument in arguments if argument.endswith(".nl")))
    result, converged = solve(path)
    sign = 1 if "\nO0 1" in path.read_text() else -1
    duals, x = (sign * result["lam_g"]).nonzeros(), result["x"].nonzeros()
    lines = ["stand-in", "", "Options", 3, 1, 1, 0, len(duals), len(duals), len(x), len(x), *duals, *x]
    lines.append(f"objno 0 {0 if converged else 200}\n")
    path.with_suffix(".sol").write_text("\n".join(map(str, lines)))


if __name__ == "__main__":
    main(sys.argv[1:])
