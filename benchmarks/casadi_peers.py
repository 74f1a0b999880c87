"""The casadi backend against yapss: from building the model to a cost within 1e-6, relative.

ocdsl gets no guess (but the final time's), no scaling and no mesh, and its time includes its own error
control and the core's checks. yapss gets guesses, sizes, and the quickest mesh of a ladder that reaches the
accuracy; the search for that mesh is not timed, and ``--tune`` repeats it. No mesh of the ladder does for
Goddard's rocket, so that is left out of the means. "yapss doubling" is for a user who does not know the mesh:
it starts from yapss's default and doubles the intervals, stopping as soon as the known optimum is met.

It needs ``pip install yapss``. If that is in another environment, name its Python in OCDSL_PEER_PYTHON.
"""

from __future__ import annotations

import json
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
MESHES = {
    "brachistochrone": (2, 4),
    "double integrator": (32, 4),
    "Bryson-Denham": (8, 16),
    "Jacobson-Lele": (8, 10),
    "hypersensitive": (8, 16),
    "orbit raising": (4, 6),
    "robot arm": (50, 6),
    "shuttle reentry": (10, 6),
}
"""(intervals, degree)."""
INTERVALS = (1, 2, 4, 5, 8, 10, 16, 20, 32, 50, 80, 128, 200, 320, 500, 800, 1280)
DEGREES = (3, 4, 6, 10, 16)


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


def error(classic: Classic, cost: float) -> float:
    return abs(cost / classic.optimum - 1)


def tune(classic: Classic, patience: float) -> tuple[tuple[int, int], float] | None:
    """The quickest mesh that reaches the accuracy within `patience` seconds, and its time."""
    best = None
    for degree in DEGREES:
        for intervals in INTERVALS:
            start = time.process_time()
            try:
                reached = error(classic, with_yapss(classic, intervals, degree)) <= ACCURACY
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


def time_yapss() -> dict[str, list[float]]:
    """For each problem, the time on the best mesh and the time with doubling."""
    times = {}
    for name, mesh in MESHES.items():
        assert error(CLASSICS[name], with_yapss(CLASSICS[name], *mesh)) <= ACCURACY, name
        times[name] = [
            best_time(partial(with_yapss, CLASSICS[name], *mesh), 3),
            best_time(partial(doubling, CLASSICS[name]), 1),
        ]
    return times


def main() -> None:
    python = os.environ.get("OCDSL_PEER_PYTHON", sys.executable)
    run = subprocess.run([python, __file__, "--peer"], capture_output=True, text=True)
    if run.returncode:
        sys.exit(f"yapss did not run ({run.stderr.splitlines()[-1]}). See this script's docstring.")
    theirs, rows, ratios = json.loads(run.stdout.splitlines()[-1]), [], []
    for name, classic in CLASSICS.items():
        missed = error(classic, with_ocdsl(classic))
        assert missed <= ACCURACY, f"{name} is off by {missed:.1e}"
        ours, cells = best_time(partial(with_ocdsl, classic), 3), ["no mesh found", "", "", ""]
        if name in theirs:
            ratios.append([seconds / ours for seconds in theirs[name]])
            cells = [*(1e3 * seconds for seconds in theirs[name]), *ratios[-1]]
        rows.append([name, f"{missed:.0e}", 1e3 * ours, *cells])
    rows.append(["geometric mean", *[""] * 4, *np.exp(np.log(ratios).mean(axis=0)).tolist()])
    rows.append(["median", *[""] * 4, *np.median(ratios, axis=0).tolist()])
    headers = ["Problem", "Our error", "ocdsl, ms", "yapss, ms", "yapss doubling, ms"]
    table([*headers, "yapss / ocdsl", "yapss doubling / ocdsl"], rows)


if __name__ == "__main__":
    if "--tune" in sys.argv:
        with_yapss(CLASSICS["brachistochrone"], 2, 4)  # the imports
        for name, classic in CLASSICS.items():
            print(name, tune(classic, patience=3.0), flush=True)
    elif "--peer" in sys.argv:
        print(json.dumps(time_yapss()))
    else:
        main()
