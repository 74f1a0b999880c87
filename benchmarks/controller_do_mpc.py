"""The cart-pole in closed loop: ocdsl's controller against do-mpc.

Both plan 40 steps of 0.05 s with the model's dynamics, cost and limits, and control the same plant, whose
pole is 20% heavier than they assume. do-mpc gets its quickest faithful set-up: one RK4 step as a discrete
model, the exact Hessian, IPOPT warm-started from primal and dual values with a small barrier, and no stored
predictions. It runs in the Python that OCDSL_PEER_PYTHON names, by default this one.
"""

from __future__ import annotations

import json
import math
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

DT, PLANNED, STEPS = 0.05, 40, 100
START = np.array([0, 0, math.pi, 0])
SCENARIOS = {"swing-up": 0.0, "swing-up, noisy": 0.01}


def error(x: Any) -> Any:
    return 5 * x[0] ** 2 + 10 * x[2] ** 2 + 0.1 * (x[1] ** 2 + x[3] ** 2)


def rk4(x: Any, force: Any, bob: float, h: float) -> tuple[Any, Any]:
    """The next state and the interval's cost, written apart from ocdsl."""

    def slope(y: Any) -> Any:
        sin, cos = ca.sin(y[2]), ca.cos(y[2])
        push = (force + bob * sin * (0.5 * y[3] ** 2 - 9.81 * cos)) / (1 + bob * sin**2)
        return ca.vertcat(y[1], push, y[3], (9.81 * sin - push * cos) / 0.5, error(y) + 0.05 * force**2)

    y = ca.vertcat(x, 0)
    k1 = slope(y)
    k2 = slope(y + h / 2 * k1)
    k3 = slope(y + h / 2 * k2)
    y = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + h * k3))
    return y[:4], y[4]


def closed_loop(control: Callable[[np.ndarray, float], float], noise: float) -> tuple[float, float, float]:
    """The cost on the plant, and the median and the longest step after the first."""
    state, force = ca.SX.sym("x", 4), ca.SX.sym("force")
    plant = ca.Function("plant", [state, force], list(rk4(state, force, 0.36, DT / 5)))
    x, cost, seconds, random = START, 0.0, [], np.random.default_rng(0)
    for k in range(STEPS):
        measured = x + noise * random.standard_normal(4)
        start = time.perf_counter()
        u = control(measured, k * DT)
        seconds.append(time.perf_counter() - start)
        for _ in range(5):
            after, gain = plant(x, u)
            x, cost = after.full().ravel(), cost + float(gain)
    return cost, float(np.median(seconds[1:])), max(seconds[1:])


def peer() -> Callable[[np.ndarray, float], float]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its optional features
        import do_mpc

    model = do_mpc.model.Model("discrete")
    x, force = model.set_variable("_x", "x", (4, 1)), model.set_variable("_u", "force")
    model.set_rhs("x", ca.cse(rk4(x, force, 0.3, DT)[0]))
    model.setup()
    x, force = model.x["x"], model.u["force"]  # setup replaces the symbols
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.n_horizon, mpc.settings.t_step = PLANNED, DT
    mpc.settings.store_full_solution = mpc.settings.store_lagr_multiplier = False
    mpc.settings.use_terminal_bounds = True
    mpc.settings.supress_ipopt_output()
    warm = {"warm_start_init_point": "yes", "mu_init": 1e-6, "warm_start_mult_bound_push": 1e-8}
    warm |= {"warm_start_bound_push": 1e-8}
    mpc.settings.nlpsol_opts |= {f"ipopt.{name}": value for name, value in warm.items()}
    mpc.settings.nlpsol_opts["oracle_options"] = {"cse": True}
    mpc.set_objective(lterm=ca.cse(rk4(x, force, 0.3, DT)[1]), mterm=5 * error(x))
    mpc.set_rterm(force=0)
    mpc.bounds["lower", "_u", "force"], mpc.bounds["upper", "_u", "force"] = -20, 20
    mpc.bounds["lower", "_x", "x"] = [-2, -np.inf, -np.inf, -np.inf]
    mpc.bounds["upper", "_x", "x"] = [2, np.inf, np.inf, np.inf]
    mpc.setup()
    mpc.x0 = START
    mpc.set_initial_guess()
    return lambda x, t: float(mpc.make_step(x)[0, 0])


def main() -> None:
    from common import table

    import ocdsl as oc

    python = os.environ.get("OCDSL_PEER_PYTHON", sys.executable)
    ran = subprocess.run([python, __file__, "--peer"], capture_output=True, text=True, check=False)
    if ran.returncode:
        sys.exit(f"do-mpc did not run. Install it, or set OCDSL_PEER_PYTHON.\n{ran.stderr[-600:]}")
    theirs, model, rows = json.loads(ran.stdout.splitlines()[-1]), oc.models.load("cart_pole"), []
    for (name, noise), (peer_cost, peer_median, peer_worst) in zip(SCENARIOS.items(), theirs, strict=True):
        rows.append([name, "do-mpc", f"{peer_cost:.4f}", 1e3 * peer_median, 1e3 * peer_worst, 1.0])
        for backend in ("wasp", "casadi"):
            controller = model.controller(backend, steps=PLANNED)
            cost, median, worst = closed_loop(lambda x, t, c=controller: float(c(x, t)[0]), noise)
            rows.append([name, backend, f"{cost:.4f}", 1e3 * median, 1e3 * worst, peer_median / median])
    table(["Cart-pole", "Controller", "Closed-loop cost", "Median step, ms", "Longest, ms", "Speed-up"], rows)


if __name__ == "__main__":
    if "--peer" in sys.argv:
        print(json.dumps([closed_loop(peer(), noise) for noise in SCENARIOS.values()]))
    else:
        main()
