"""The casadi backend against yapss and rockit: from building the model to a cost within 1e-6, relative.

ocdsl gets no guess (but the final time's), no scaling and no mesh, and its time includes its own error
control. Each peer gets guesses, sizes, and the quickest mesh of a ladder that
reaches the accuracy; the search for that mesh is not timed, and ``--tune`` repeats it. It gives up on
meshes that take seconds. "yapss doubling" is for a user who does not know that mesh: it starts from yapss's
default and doubles the intervals, stopping as soon as the known optimum is met.

The peers need ``pip install yapss rockit-meco``. If they are in another environment, name its Python in
the variable OCDSL_PEER_PYTHON.
"""

from __future__ import annotations

import json
import math
import os
import subprocess
import sys
import time
from functools import partial
from typing import Any

import numpy as np
from casadi_classics import CLASSICS, Classic
from common import best_time, table

ACCURACY = 1e-6
MESHES: dict[str, dict[str, tuple[int, int]]] = {
    "yapss": {
        "brachistochrone": (2, 4),
        "double integrator": (32, 4),
        "Bryson-Denham": (8, 16),
        "Jacobson-Lele": (8, 10),
        "hypersensitive": (8, 16),
        "orbit raising": (4, 6),
        "robot arm": (50, 6),
        "shuttle reentry": (10, 6),
    },
    "rockit": {"Goddard": (47, 0)},
}
"""(intervals, degree). For rockit, degree 0 is multiple shooting."""
INTERVALS = {
    "yapss": (1, 2, 4, 5, 8, 10, 16, 20, 32, 50, 80, 128, 200, 320, 500, 800, 1280),
    "rockit": (*range(1, 13), *range(14, 64, 3), 70, 80, 100, 128, 160, 200, 320, 500),
}
DEGREES = {"yapss": (3, 4, 6, 10, 16), "rockit": (0, 1, 2, 3, 4, 5)}


def nodes(classic: Classic, intervals: int) -> np.ndarray:
    if not classic.graded or intervals < 4:
        return np.linspace(0, 1, intervals + 1)
    grown = np.sinh(np.linspace(0, 12, intervals // 2 + 1))
    half = grown / grown[-1] / 2
    return np.concatenate([half, 1 - half[-2::-1]])


def with_ocdsl(classic: Classic) -> float:
    import ocdsl as oc

    m = oc.Model("classic", horizon=oc.free(classic.horizon) if classic.free else classic.horizon)
    x = [
        m.state(f"x{i}", initial=a, final=b)
        for i, (a, b) in enumerate(zip(classic.initial, classic.final, strict=True))
    ]
    u = [m.control(f"u{i}", bounds=bounds) for i, bounds in enumerate(classic.controls)]
    m.dynamics(*(state.dot == rate for state, rate in zip(x, classic.dynamics(oc, m.t, x, u), strict=True)))
    last = [state.final for state in x]
    if classic.path:
        m.subject_to(classic.path(m.t, x, u) <= 0)
    if classic.end:
        m.subject_to(classic.end(last) == 0)
    m.minimize(oc.integral(classic.running(x, u)) if classic.running else classic.terminal(last, m.horizon))
    return m.solve("casadi").cost


def with_yapss(classic: Classic, intervals: int, degree: int) -> float:
    import yapss
    import yapss.math

    nx, nu = len(classic.initial), len(classic.controls)
    counts = {
        "nq": [int(bool(classic.running))],
        "nh": [int(bool(classic.path))],
        "nd": int(bool(classic.end)),
    }
    problem = yapss.Problem(name="classic", nx=[nx], nu=[nu], **counts)

    def objective(arg: Any) -> None:
        phase = arg.phase[0]
        arg.objective = (
            phase.integral[0] if classic.running else classic.terminal(phase.final_state, phase.final_time)
        )

    def continuous(arg: Any) -> None:
        phase = arg.phase[0]
        phase.dynamics[:] = classic.dynamics(yapss.math, phase.time, phase.state, phase.control)
        if classic.running:
            phase.integrand[0] = classic.running(phase.state, phase.control)
        if classic.path:
            phase.path[0] = classic.path(phase.time, phase.state, phase.control)

    def discrete(arg: Any) -> None:
        arg.discrete[0] = classic.end(arg.phase[0].final_state)

    problem.functions.objective, problem.functions.continuous = objective, continuous
    bounds, guess, scale = problem.bounds.phase[0], problem.guess.phase[0], problem.scale.phase[0]
    if classic.end:
        problem.functions.discrete = discrete
        problem.bounds.discrete.lower[:] = problem.bounds.discrete.upper[:] = 0
    bounds.initial_time.lower = bounds.initial_time.upper = 0.0
    bounds.final_time.lower, bounds.final_time.upper = classic.horizon * np.array(
        [0.5, 2] if classic.free else [1, 1]
    )
    bounds.initial_state.lower[:] = bounds.initial_state.upper[:] = classic.initial
    for i, value in enumerate(classic.final):
        if value is not None:
            bounds.final_state.lower[i] = bounds.final_state.upper[i] = value
    bounds.control.lower[:], bounds.control.upper[:] = np.transpose(classic.controls)
    bounds.path.upper[:] = 0
    guess.time, guess.control = [0.0, classic.horizon], classic.control_guess
    guess.state = np.transpose([classic.end_guess if classic.graded else classic.initial, classic.end_guess])
    scale.state[:] = scale.dynamics[:] = classic.sizes[:nx]
    scale.control[:], scale.time, problem.scale.objective = (
        classic.sizes[nx:],
        classic.horizon,
        abs(classic.optimum),
    )
    mesh, widths = problem.mesh.phase[0], np.diff(nodes(classic, intervals))
    mesh.collocation_points, mesh.fraction = len(widths) * (degree,), tuple(widths)
    problem.derivatives.method, problem.derivatives.order = "auto", "second"
    options = problem.ipopt_options
    options.print_level, options.sb, options.max_iter = 0, "yes", 300
    return float(problem.solve().objective)


def with_rockit(classic: Classic, intervals: int, degree: int) -> float:
    import casadi as ca
    import rockit
    from rockit.sampling_method import FunctionGrid

    rockit.direct_collocation.kron = ca.kron  # version 0.6.7 uses it without importing it
    nx = len(classic.initial)
    ocp = rockit.Ocp(T=rockit.FreeTime(classic.horizon) if classic.free else classic.horizon)
    x = [ocp.state(scale=size) for size in classic.sizes[:nx]]
    u = [ocp.control(scale=size) for size in classic.sizes[nx:]]
    progress = ocp.t / classic.horizon
    for i, rate in enumerate(classic.dynamics(ca, ocp.t, x, u)):
        size, first = classic.sizes[i], classic.end_guess[i] if classic.graded else classic.initial[i]
        ocp.set_der(x[i], rate)
        ocp.subject_to(ocp.at_t0(x[i]) == classic.initial[i], scale=size)
        if classic.final[i] is not None:
            ocp.subject_to(ocp.at_tf(x[i]) == classic.final[i], scale=size)
        ocp.set_initial(x[i], first + (classic.end_guess[i] - first) * progress)
    for control, (low, high), (first, last), size in zip(
        u, classic.controls, classic.control_guess, classic.sizes[nx:], strict=True
    ):
        if math.isfinite(low):
            ocp.subject_to(low <= (control <= high), scale=size)
        ocp.set_initial(control, first + (last - first) * progress)
    last = [ocp.at_tf(state) for state in x]
    if classic.path:
        ocp.subject_to(classic.path(ocp.t, x, u) <= 0)
    if classic.end:
        ocp.subject_to(classic.end(last) == 0)
    cost = ocp.integral(classic.running(x, u)) if classic.running else classic.terminal(last, ocp.T)
    ocp.add_objective(cost / abs(classic.optimum))
    quiet = {"print_level": 0, "sb": "yes", "max_iter": 300, "tol": 1e-9}
    ocp.solver("ipopt", {"expand": True, "print_time": False, "show_eval_warnings": False, "ipopt": quiet})
    at = nodes(classic, intervals)
    mesh = {"N": len(at) - 1, **({"grid": FunctionGrid(lambda count: list(at))} if classic.graded else {})}
    ocp.method(rockit.DirectCollocation(degree=degree, **mesh) if degree else rockit.MultipleShooting(**mesh))
    return float(ocp.solve().value(ocp.objective)) * abs(classic.optimum)


PEERS = {"yapss": with_yapss, "rockit": with_rockit}


def error(classic: Classic, cost: float) -> float:
    return abs(cost / classic.optimum - 1)


def tune(peer: str, classic: Classic, patience: float) -> tuple[tuple[int, int], float] | None:
    """The quickest mesh that reaches the accuracy within `patience` seconds, and its time."""
    best = None
    for degree in DEGREES[peer]:
        for intervals in INTERVALS[peer]:
            start = time.process_time()
            try:
                reached = error(classic, PEERS[peer](classic, intervals, degree)) <= ACCURACY
            except RuntimeError:
                reached = False
            seconds = time.process_time() - start
            if reached and seconds < patience:
                best, patience = ((intervals, degree), seconds), seconds
            if reached or (seconds > patience and intervals >= 10):
                break
    return best


def doubling(classic: Classic) -> None:
    """yapss as a user would run it: from its default mesh, doubled until the accuracy is reached."""
    for intervals in (10, 20, 40, 80, 160):
        if error(classic, with_yapss(classic, intervals, 10)) <= ACCURACY:
            return
    raise RuntimeError("the accuracy was not reached")


def time_peers() -> dict[str, dict[str, float]]:
    times: dict[str, dict[str, float]] = {peer: {} for peer in PEERS}
    for peer, solve in PEERS.items():
        for name, mesh in MESHES[peer].items():
            if error(CLASSICS[name], solve(CLASSICS[name], *mesh)) <= ACCURACY:
                times[peer][name] = best_time(partial(solve, CLASSICS[name], *mesh), 3)
    times["doubling"] = {name: best_time(partial(doubling, CLASSICS[name]), 1) for name in MESHES["yapss"]}
    return times


def main() -> None:
    python = os.environ.get("OCDSL_PEER_PYTHON", sys.executable)
    run = subprocess.run([python, __file__, "--peers"], capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"The peers did not run ({run.stderr.splitlines()[-1]}). See this script's docstring.")
    peers, rows, ratios = json.loads(run.stdout.splitlines()[-1]), [], []
    for name, classic in CLASSICS.items():
        missed = error(classic, with_ocdsl(classic))
        assert missed <= ACCURACY, f"{name} is off by {missed:.1e}"
        ours = best_time(partial(with_ocdsl, classic), 3)
        theirs = [peers[peer].get(name, math.inf) for peer in (*PEERS, "doubling")]
        ratios.append([min(theirs[:2]) / ours, min(theirs[1:]) / ours])
        cells = [1e3 * seconds if math.isfinite(seconds) else "no mesh found" for seconds in theirs]
        rows.append([name, f"{missed:.0e}", 1e3 * ours, *cells, *ratios[-1]])
    headers = ["Problem", "Our error", "ocdsl, ms", "yapss, ms", "rockit, ms", "yapss doubling, ms"]
    rows.append(["geometric mean", *[""] * 5, *np.exp(np.log(ratios).mean(axis=0)).tolist()])
    table([*headers, "Faster peer / ocdsl", "The same, with yapss doubling"], rows)


if __name__ == "__main__":
    if "--tune" in sys.argv:
        for peer in sys.argv[2:] or PEERS:
            PEERS[peer](CLASSICS["brachistochrone"], 2, 4)  # the imports
            for name, classic in CLASSICS.items():
                print(peer, name, tune(peer, classic, patience=3.0), flush=True)
    elif "--peers" in sys.argv:
        print(json.dumps(time_peers()))
    else:
        main()
