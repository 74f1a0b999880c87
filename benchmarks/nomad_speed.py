"""Processor time to come within 5e-3 of the best known cost: the nomad backend against the paper's method.

The plain method moves all states at the knots, starts every segment from the uncontrolled path, works on
the full mesh, and keeps nothing. It is helped where it can be: it has the same compiled NLPs, the paper's
better choice of knots, and the reachable box for free, and any feasible path that it comes upon counts.
"""

from __future__ import annotations

import math
from unittest import mock

import numpy as np
from common import table
from nomad_common import CASES, Case, processor_time

import ocdsl as oc
from ocdsl.backends.nomad.mads import segment
from ocdsl.backends.nomad.mads.blackbox import Blackbox
from ocdsl.backends.nomad.mads.client import minimise
from ocdsl.backends.nomad.mads.knots import place_knots
from ocdsl.backends.nomad.mads.reach import reachable_box
from ocdsl.backends.nomad.rollout import Rollout
from ocdsl.monitor import Monitor
from ocdsl.nlp.runner import Work
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.mesh import uniform_mesh
from ocdsl.numerics.initialization.scaling import Scales

LIMIT = 25.0
HALF_TIME_KNOT = ("two_targets", "lotka_volterra")
REACHED = 0.01  # of each range; a proposal that is missed by more is infeasible to NOMAD


# Cold starts need more iterations than warm ones, and the paper's first phase ignores the cost.
@mock.patch.multiple(segment, MOST_ITERATIONS=500, TIE_BREAK=1e-6)
def plain(case: Case) -> tuple[float, float]:
    """The seconds to the target (infinite if it is not reached), and the best cost."""
    problem = oc.models.load(case.name).compile()
    p, grid = problem.defaults, Grid(uniform_mesh(problem, case.steps), "rk4", "left")
    knots = place_knots(problem, p, ((0, 0.5), (0, 1.0)) if case.name in HALF_TIME_KNOT else ((0, 1.0),))
    rollout = Rollout(problem, grid.mesh, "rk4", "left", p)
    idle = rollout(problem.initial.at(p)[0], [np.zeros((case.steps, problem.nu))], np.zeros(0))
    scales = Scales(np.abs(idle.arcs[0].x).max(axis=0), problem.phases[0].control_box.at(p)[1], np.zeros(0))
    random = np.random.default_rng(0)
    reach = reachable_box(knots, grid, p, idle, scales, Monitor(), Work(), random)
    monitor = Monitor(LIMIT)

    def forgetful() -> Blackbox:
        blackbox = Blackbox(knots, grid, p, reach.units, 1e-6, 1)
        blackbox.add(idle)
        return blackbox

    def evaluate(block: np.ndarray) -> list[tuple[float, float]]:
        outputs = []
        for proposal in block:
            blackbox = forgetful()
            for found in blackbox.evaluate(proposal[None], monitor):
                monitor.update(cost=None if found.violation else found.cost)
                missed = max(0.0, blackbox.distances(proposal, [found])[0] - REACHED)
                outputs.append((found.cost, math.hypot(missed, found.violation)))
                tried.append((outputs[-1][::-1], proposal))
        return outputs

    def done() -> bool:
        return monitor.stop or bool(monitor.history and monitor.history[-1][1] <= case.target)

    tried = [((math.inf, math.inf), forgetful().known[0].point)]
    while not done():
        start = min(tried, key=lambda entry: entry[0])[1]
        minimise(evaluate, start, reach.region, precision=1e-4, seed=int(random.integers(1000)), stop=done)
    return first_time(monitor.history, case), min((cost for _, cost in monitor.history), default=math.inf)


def first_time(history: list[tuple[float, float]], case: Case) -> float:
    return min((seconds for seconds, cost in history if cost <= case.target), default=math.inf)


def main() -> None:
    oc.models.load("steering").solve("nomad", budget=4)  # loads IPOPT, for both
    rows = []
    with processor_time():
        for case in CASES:
            sol = oc.models.load(case.name).solve("nomad", workers=1, **case.mesh)
            ours, whole = first_time(sol.stats["history"].tolist(), case), float(sol.stats["history"][-1, 0])
            theirs, cost = plain(case)
            reached = math.isfinite(theirs)
            ratio = f"{theirs / ours:.1f}" if reached else f"over {LIMIT / ours:.0f}"
            rows.append(
                [case.name, ours, whole, theirs if reached else f"not in {LIMIT:g}", f"{cost:.5f}", ratio]
            )
    table(["Model", "To target, s", "Whole solve, s", "Plain method, s", "Its best cost", "Ratio"], rows)


if __name__ == "__main__":
    main()
