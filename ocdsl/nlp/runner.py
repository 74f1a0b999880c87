"""Single solves of a problem as the user stated it: the epigraph rewrite goes in, and comes out again."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.compiler.problem import Problem
from ocdsl.nlp.multistart.angles import angles, unwrapped
from ocdsl.nlp.multistart.trust_bounds import TrustBounds, trust_bounds
from ocdsl.nlp.transcription.delays import follow
from ocdsl.nlp.transcription.epigraph import Rewrite, epigraph
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.nlp.transcription.transcription import transcribe
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales
from ocdsl.results.verification.audit import audit

from .outcome import Outcome, Settings

_COLLOCATIONS = {
    "radau": "Radau collocation",
    "trapezoid": "trapezoidal collocation",
    "hermite_simpson": "Hermite-Simpson collocation",
}
_SOLVERS = {"ipopt": "IPOPT", "cyipopt": "IPOPT", "fatrop": "Fatrop", "bonmin": "Bonmin"}


class _Ended(Protocol):
    @property
    def cost(self) -> float: ...

    @property
    def success(self) -> bool: ...


T = TypeVar("T", bound=_Ended)


@dataclass(frozen=True, eq=False)
class Solved:
    """One solve, which may have failed. Its trajectory and cost are those of the stated problem."""

    problem: Problem
    grid: Grid
    trajectory: Trajectory
    cost: float
    outcome: Outcome
    scales: Scales
    rewrite: Rewrite
    wide_scales: Scales
    """The scales of the rewritten problem. Passing the same object again saves scaling the NLP."""
    on_trust_bound: bool = False
    """Whether it leans on a bound that is not the model's, so that it is feasible but no optimum."""

    @property
    def success(self) -> bool:
        return self.outcome.success

    @property
    def converged(self) -> bool:
        return self.outcome.status is Status.optimal

    @property
    def cost_size(self) -> float:
        """What a change in the cost is measured against; an optimum may well be zero."""
        return max(abs(self.cost), 1e-4 * self.outcome.spread)

    def ended(self, status: Status, message: str) -> Solved:
        return replace(self, outcome=replace(self.outcome, status=status, message=message))


@dataclass
class Work:
    """What all the solves of one request add up to."""

    solves: int = 0
    iterations: int = 0
    fallbacks: int = 0
    """The solves in which IPOPT took over from another solver."""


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

    def traced(self, algorithm: str, solve: Callable[[], T], note: str = "") -> T:
        """The result of some solves, which go on the trace as one part."""
        with self.settings.monitor.tracing(algorithm, note) as part:
            before, result = self.work.iterations, solve()
            part.iterations, part.cost = (
                self.work.iterations - before,
                result.cost if result.success else math.nan,
            )
        return result

    def algorithm(self, grid: Grid) -> str:
        """The name of the transcription and the solver."""
        method = _COLLOCATIONS.get(
            grid.scheme, "single shooting" if self.settings.single_shooting else "multiple shooting"
        )
        return f"{method} ({_SOLVERS.get(self.settings.solver, self.settings.solver)})"

    def run(
        self,
        grid: Grid,
        start: Trajectory,
        scales: Scales,
        *,
        earlier: Solved | None = None,
        pinned: bool = False,
        within: TrustBounds | None = None,
        **changes: Any,
    ) -> Solved:
        """One solve, with some `changes` to the settings.

        `earlier` lends its multipliers, and `pinned` holds the finite controls at the start's values.
        """
        problem, p = self.problem, self.p
        rewrite = epigraph(problem, p, grid.scheme, grid.quadrature)
        same = earlier and earlier.rewrite is rewrite
        wide_scales = earlier.wide_scales if earlier and same else rewrite.extend_scales(scales, start, p)
        start = rewrite.extend(start, p)
        settings = replace(
            self.settings,
            scales=wide_scales,
            warm_start=earlier and earlier.outcome.warm_start,
            pinned=_finite_values(rewrite.problem, grid, start) if pinned else None,
            **changes,
        )

        def solve(grid: Grid, start: Trajectory, narrow: Callable[..., None]) -> Outcome:
            nlp = transcribe(rewrite.problem, grid)
            narrow(nlp, *(bounds := within.bounds(nlp, p) if within else nlp.bounds(p)))
            return nlp.solve(p, start, settings, bounds)

        grid, outcome = follow(rewrite.problem, grid, start, p, solve)
        self.work.solves += 1
        self.work.iterations += outcome.iterations
        self.work.fallbacks += outcome.message.startswith("Fatrop did not converge, so")
        trajectory, cost = rewrite.restore(outcome.trajectory), outcome.objective
        if outcome.success and angles(problem):
            trajectory = unwrapped(problem, trajectory, p)
        if outcome.success and rewrite.problem is not problem:  # the barrier leaves an epigraph some slack
            cost = audit(problem, trajectory, p, settings.feasibility_tol).cost
        return Solved(problem, grid, trajectory, cost, outcome, scales, rewrite, wide_scales)

    def run_in_trust_bounds(
        self, grid: Grid, start: Trajectory, scales: Scales, keep_duration: bool = False, **changes: Any
    ) -> Solved:
        """A solve within trust bounds, and one more without them if they were in the way."""
        limits = trust_bounds(self.problem, start, scales, self.p, keep_duration)
        solved = self.run(grid, start, scales, within=limits, **changes)
        if limits and solved.success and limits.touches(solved.trajectory):
            kept = {name: changes[name] for name in ("pinned", "trust_radius", "patience") if name in changes}
            released = self.run(grid, solved.trajectory, scales, near=True, max_iterations=200, **kept)
            # If only those bounds hold a coarse mesh together, a finer one may do without them.
            return released if released.success else replace(solved, on_trust_bound=True)
        return solved


def _finite_values(problem: Problem, grid: Grid, start: Trajectory) -> tuple[Array, ...]:
    held = []
    for phase, (nodes, arc) in enumerate(zip(grid.mesh.fractions, start.arcs, strict=True)):
        u = start.sample(phase, arc.t[0] + (arc.t[-1] - arc.t[0]) * (nodes[1:] + nodes[:-1]) / 2)[1]
        for j, values in enumerate(problem.control_values):
            u[:, j] = np.nan if values is None else values[np.abs(u[:, j, None] - values).argmin(axis=1)]
        held.append(u)
    return tuple(held)
