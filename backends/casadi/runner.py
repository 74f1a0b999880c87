"""Single solves of a problem as the user stated it: the epigraph rewrite goes in, and comes out again."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ocdsl.compiler.epigraph import epigraph
from ocdsl.compiler.problem import Array, Problem
from ocdsl.compiler.scaling import Scales
from ocdsl.compiler.trajectory import Trajectory
from ocdsl.results.audit import audit

from .grid import Grid
from .outcome import Outcome, Settings
from .transcription import transcribe


@dataclass(frozen=True, eq=False)
class Solved:
    """One solve, which may have failed. Its trajectory and cost are those of the stated problem."""

    problem: Problem
    grid: Grid
    trajectory: Trajectory
    cost: float
    outcome: Outcome
    scales: Scales
    wide_scales: Scales
    """The scales of the rewritten problem. Passing the same object again saves scaling the NLP."""

    @property
    def success(self) -> bool:
        return self.outcome.success


@dataclass
class Work:
    """What all the solves of one request add up to."""

    solves: int = 0
    iterations: int = 0


@dataclass(frozen=True, eq=False)
class Runner:
    """Solves one problem, for one set of parameters, on any grid."""

    problem: Problem
    p: Array
    settings: Settings
    work: Work

    @property
    def stop(self) -> bool:
        return self.settings.monitor.stop

    def run(
        self,
        grid: Grid,
        start: Trajectory,
        scales: Scales,
        *,
        near: bool = False,
        earlier: Solved | None = None,
        pinned: bool = False,
        max_iterations: int = 1000,
    ) -> Solved:
        """`earlier` lends its multipliers; `pinned` holds the finite controls at the start's values."""
        problem, p = self.problem, self.p
        rewrite = epigraph(problem, p, grid.scheme, grid.quadrature)
        stated, start = start, rewrite.extend(start, p)
        if earlier and (len(earlier.wide_scales.u), len(earlier.wide_scales.w)) == (
            rewrite.problem.nu,
            rewrite.problem.nw,
        ):
            wide_scales = earlier.wide_scales
        else:
            wide_scales = rewrite.extend_scales(scales, stated, p)
        settings = replace(
            self.settings,
            scales=wide_scales,
            near=near,
            warm_start=earlier and earlier.outcome.warm_start,
            pinned=_finite_values(rewrite.problem, grid, start) if pinned else None,
            max_iterations=max_iterations,
        )
        outcome = transcribe(rewrite.problem, grid).solve(p, start, settings)
        self.work.solves += 1
        self.work.iterations += outcome.iterations
        trajectory, cost = rewrite.restore(outcome.trajectory), outcome.objective
        if (
            outcome.success and rewrite.problem is not problem
        ):  # the barrier leaves an epigraph a little slack
            cost = audit(problem, trajectory, p, settings.feasibility_tol).cost
        return Solved(problem, grid, trajectory, cost, outcome, scales, wide_scales)


def _finite_values(problem: Problem, grid: Grid, start: Trajectory) -> tuple[Array, ...]:
    held = []
    for phase, (nodes, arc) in enumerate(zip(grid.mesh.fractions, start.arcs, strict=True)):
        u = start.sample(phase, arc.t[0] + (arc.t[-1] - arc.t[0]) * (nodes[1:] + nodes[:-1]) / 2)[1]
        for j, values in enumerate(problem.control_values):
            u[:, j] = np.nan if values is None else values[np.abs(u[:, j, None] - values).argmin(axis=1)]
        held.append(u)
    return tuple(held)
