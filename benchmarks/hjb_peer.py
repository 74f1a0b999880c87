"""The hjb backend against hj_reachability, at equal accuracy and with compile time left out of both.

Each side climbs a ladder of resolutions until its value function is within the tolerance at three starts.
The peer needs the packages hj_reachability and jax. It runs in the Python that OCDSL_PEER_PYTHON names,
by default this one.
"""

import json
import math
import os
import subprocess
import sys

import numpy as np
from common import best_time, table

CASES = {
    "steering": {
        "lower": [-3, -3],
        "upper": [3, 3],
        "starts": [[1, 0], [1.5, 0], [2, 0]],
        "tolerance": 2e-4,
        "ladder": list(range(121, 302, 12)),  # the starts are nodes, because the peer interpolates linearly
    },
    "Dubins car": {
        "lower": [-3, -3, -math.pi],
        "upper": [3, 3, math.pi],
        "starts": [[-1.5, 0, math.pi / 2], [-2, 0.5, 0], [0, 1.5, -math.pi / 4]],
        "tolerance": 2e-3,
        "ladder": list(range(25, 122, 12)),
    },
}
STEPS = (8, 12, 16, 24, 32, 40, 48)


def shape(name, nodes):
    return (nodes, nodes) if name == "steering" else (nodes, nodes, 8 * math.ceil(nodes / 12))


def peer(name, exact):
    """Runs in the peer's Python: its best scheme, its least dissipation, and nearly the longest step."""
    import hj_reachability as hj
    import jax.numpy as jnp

    class Dynamics(hj.ControlAndDisturbanceAffineDynamics):
        def open_loop_dynamics(self, x, t):
            return jnp.array([-x[1], 0.0] if name == "steering" else [jnp.cos(x[2]), jnp.sin(x[2]), 0.0])

        def control_jacobian(self, x, t):
            return jnp.eye(len(x))[:, -1:]

        def disturbance_jacobian(self, x, t):
            return jnp.zeros((len(x), 1))

    case, one = CASES[name], jnp.ones(1)
    dynamics = Dynamics("min", "max", hj.sets.Box(-one, one), hj.sets.Box(0 * one, 0 * one))
    dissipation = hj.artificial_dissipation.local_local_lax_friedrichs
    settings = hj.SolverSettings.with_accuracy(
        "very_high", artificial_dissipation_scheme=dissipation, CFL_number=0.95
    )
    box = hj.sets.Box(np.array(case["lower"], dtype=float), np.array(case["upper"], dtype=float))
    # Its error on steering falls with the square of the spacing, and is known to be too large below 229.
    for nodes in [n for n in case["ladder"] if name != "steering" or n >= 229]:
        periodic = () if name == "steering" else 2
        grid = hj.Grid.from_lattice_parameters_and_boundary_conditions(
            box, shape(name, nodes), periodic_dims=periodic
        )
        final = jnp.linalg.norm(grid.states[..., :2], axis=-1)

        def solve(grid=grid, final=final):
            return hj.step(settings, dynamics, grid, 0.0, final, -1.0, progress_bar=False).block_until_ready()

        values = solve()
        found = [float(grid.interpolate(values, jnp.array(x, dtype=float))) for x in case["starts"]]
        if (error := float(np.abs(np.subtract(found, exact)).max())) <= case["tolerance"]:
            break
    return shape(name, nodes), error, best_time(solve)


def model(name):
    import ocdsl as oc

    if name == "steering":
        return oc.models.load("steering")
    m = oc.Model(name, horizon=1.0)
    x = m.state("x", initial=m.parameter("start", CASES[name]["starts"][0]))
    turn = m.control("turn", bounds=(-1, 1))
    m.dynamics(x.dot == oc.vector(oc.cos(x[2]), oc.sin(x[2]), turn))
    m.minimize(oc.norm(x[:2].final))
    return m


def ours(name, exact):
    m, case = model(name), CASES[name]
    options = {
        "domain": {"x": (case["lower"], case["upper"])},
        "periodic": [] if name == "steering" else ["x[2]"],
    }
    rungs = [(shape(name, nodes), steps) for nodes in case["ladder"] for steps in STEPS]
    for grid, steps in sorted(rungs, key=lambda rung: math.prod(rung[0]) * rung[1]):

        def solve(grid=grid, steps=steps, threads=None):
            return m.solve("hjb", grid=grid, steps=steps, threads=threads, pure=True, **options)

        if (error := float(np.abs(solve().value(case["starts"]) - exact).max())) <= case["tolerance"]:
            break
    return f"{grid}, {steps} steps", error, best_time(solve), best_time(lambda: solve(threads=1))


def main():
    rows = []
    for name, case in CASES.items():
        nlp = {"steps": 400, "scheme": "rk4"}
        exact = [model(name).solve("casadi", parameters={"start": x}, **nlp).cost for x in case["starts"]]
        command = [os.environ.get("OCDSL_PEER_PYTHON", sys.executable), __file__, json.dumps([name, exact])]
        grid, peer_error, peer_seconds = json.loads(
            subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        )
        setting, error, seconds, alone = ours(name, exact)
        rows.append([name, "hj_reachability, very_high", tuple(grid), peer_error, peer_seconds, 1.0])
        rows.append([name, "hjb, one thread", setting, error, alone, peer_seconds / alone])
        rows.append([name, "hjb, all cores", setting, error, seconds, peer_seconds / seconds])
    table(["problem", "solver", "grid", "worst error", "seconds", "speed-up"], rows)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(json.dumps(peer(*json.loads(sys.argv[1]))))
    else:
        main()
