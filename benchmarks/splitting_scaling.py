"""The double integrator at 100,000 Euler steps against PIQP and IPOPT, and growth up to a million steps.

Our time is the whole of a second ``m.solve``. Needs piqp, clarabel and osqp.
"""

from __future__ import annotations

import json
import subprocess
import sys
import time

import numpy as np
import splitting_peers as peers
from common import best_time, peak_megabytes, table

import ocdsl as oc

STEPS = 100_000


def against_peers() -> None:
    model = oc.models.load("double_integrator")
    a, b = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]])
    statement = peers.Statement(a, b, 1, np.array([0.0, 1]), np.zeros(2), r=0.5, force=2.5)
    cost, ours = model.solve("splitting", steps=STEPS, scheme="euler").cost, {}
    for name, options in {
        "splitting": {},
        "plain AAC": {"alpha": 1, "beta": 0.8617},
        "plain Douglas-Rachford": {"lam": 0.7466},
        "plain Dykstra": {"method": "dykstra"},
    }.items():
        assert abs(model.solve("splitting", steps=STEPS, scheme="euler", **options).cost - cost) <= 1e-6
        ours[name] = best_time(
            lambda o=options: model.solve("splitting", steps=STEPS, scheme="euler", **o), 5
        )
    condensed, staged = peers.condensed_form(statement, STEPS), peers.sparse_form(statement, STEPS)
    theirs = {
        "PIQP, condensed": peers.timed(peers.with_piqp, condensed, cost, 60),
        "IPOPT, sparse": peers.timed(peers.with_ipopt, staged, cost, 30, (1e-8, 1e-10, 1e-12)),
    }
    times = ours | theirs
    rows = [[name, 1e3 * seconds, seconds / ours["splitting"]] for name, seconds in times.items()]
    table([f"double_integrator, {STEPS} steps", "ms", "Over splitting"], rows)


def one_size(name: str, steps: int) -> None:
    """In a process of its own, so that the peak of memory is this solve's."""
    model = oc.models.load(name)
    model.solve("splitting", steps=30_000, scheme="euler").check  # noqa: B018
    start = time.perf_counter()
    solution = model.solve("splitting", steps=steps, scheme="euler")
    solved = time.perf_counter()
    assert solution.status == "optimal" and solution.check.drift < 1e-2
    seconds = [solved - start, time.perf_counter() - solved]
    print(json.dumps([solution.stats["iterations"], *seconds, peak_megabytes()]))


def growth() -> None:
    rows = []
    for name in ("double_integrator", "bryson_denham"):
        for steps in (10**4, 10**5, 10**6):
            child = subprocess.run(
                [sys.executable, __file__, name, str(steps)], capture_output=True, check=True
            )
            iterations, solve, replay, megabytes = json.loads(child.stdout)
            each = 1e9 / steps
            rows.append(
                [name, steps, iterations, solve, each * solve / iterations, each * replay, round(megabytes)]
            )
    headers = [
        "Model",
        "Steps",
        "Iterations",
        "Solve, s",
        "ns a step and iteration",
        "Referee, ns a step",
        "Peak MB",
    ]
    table(headers, rows)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        one_size(sys.argv[1], int(sys.argv[2]))
    else:
        growth()  # first: a child starts with its parent's peak of memory
        against_peers()
