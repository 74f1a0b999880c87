"""The ways to a first solution, in the order in which they are tried, each with the failure that it cures."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.backend import Status
from ocdsl.compiler.analysis.structure import is_polynomial, structure
from ocdsl.compiler.problem import Problem, stack
from ocdsl.nlp.adaptivity.refinement import TRUST_RADIUS
from ocdsl.nlp.adaptivity.remeshing import with_layers
from ocdsl.nlp.diagnosis import without_cost
from ocdsl.nlp.mesh_plan import MeshPlan
from ocdsl.nlp.runner import Runner, Solved
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization import starting
from ocdsl.numerics.initialization.scaling import Scales, estimate_scales, isotropic, rescale

from .angles import angles

_CONFIRMING_ITERATIONS = 60  # a start that only checks a solution must not cost more than finding it did
_MEHROTRA = {"adaptive": True, "predictor_corrector": True, "patience": 35}
_GAUSS_NEWTON = {"adaptive": True, "gauss_newton": True, "patience": 60}
_DAMPED = {"adaptive": True, "damping": 1.0}
_LONG_STEPS = _DAMPED | {"trust_radius": math.inf}
_KEEP_DURATION = {"keep_duration": True}


@dataclass(frozen=True)
class Strategy:
    """A start (None if it does not apply), the level of its mesh, and how IPOPT steps from there."""

    name: str
    start: Callable[["Attempts"], Trajectory | None]
    level: int
    iterations: int
    settings: Mapping[str, Any]
    own_scales: bool = False
    """Whether the start is so far from the first that the variables are sized again."""


def _random(factor: float, settings: Mapping[str, Any]) -> Strategy:
    return Strategy("random start", lambda a: a.stretched(next(a.others), factor), 1, 250, settings, True)


STRATEGIES = (
    # Far from the constraints their multipliers mean nothing, and at a symmetric start nothing steers.
    Strategy("Gauss-Newton steps", lambda a: a.asymmetric, 0, 200, _GAUSS_NEWTON),
    # A Hessian that is singular at the start sends the first steps far away.
    Strategy("damped steps", lambda a: a.asymmetric, 0, 200, _DAMPED),
    # A straight line passes where no vehicle can go, such as through a planet.
    Strategy("rollout of fitted controls", lambda a: a.rollout(a.steered), 0, 200, _GAUSS_NEWTON, True),
    # A short horizon is a trap, since nothing can be reached in it.
    Strategy("longer horizon", lambda a: a.longer, 0, 150, {"adaptive": True} | _KEEP_DURATION, True),
    # Neutral controls break a path constraint, such as a thrust of unit length.
    Strategy("fitted controls", lambda a: a.steered, 0, 200, _GAUSS_NEWTON),
    # Only a long step gets out of a flat place, such as the inside of a squarish obstacle.
    Strategy("long steps", lambda a: a.asymmetric, 0, 200, _LONG_STEPS),
    # The coarse mesh cannot follow the dynamics.
    Strategy("rollout on a finer mesh", lambda a: next(a.others), 1, 200, _LONG_STEPS, True),
    Strategy("monotone barrier", lambda a: a.start, 1, 400, {"trust_radius": math.inf}),
)
RANDOM_STARTS = (
    _random(0.25, _GAUSS_NEWTON),
    _random(16.0, _LONG_STEPS | _KEEP_DURATION),
    _random(1.0, _GAUSS_NEWTON),
    _random(0.25, {}),
    _random(16.0, _GAUSS_NEWTON | _KEEP_DURATION),
    _random(1.0, _LONG_STEPS),
)


def polyhedral(problem: Problem) -> bool:
    """Whether the constraints are linear, so that one start tells if they can be met."""
    if problem.free_time or not structure(problem).linear_dynamics:
        return False
    rows = [stack(a.path)[0] for a in problem.phases] + [a.jump for a in problem.phases if a.jump is not None]
    boundary = stack(problem.constraints)[0]
    return (
        is_polynomial(ca.vertcat(*rows), 1, problem.x, problem.u, problem.w)
        and is_polynomial(boundary, 0, problem.q, problem.s)
        and is_polynomial(boundary, 1, *problem.boundary_arguments[:-1])
    )


class Attempts:
    """The solves on first grids of one search, and the starts that they share."""

    def __init__(self, runner: Runner, plan: MeshPlan, start: Trajectory, scales: Scales) -> None:
        self.runner, self.plan, self.scales = runner, plan, scales
        self.problem, self.p = runner.problem, runner.p
        self.start: Trajectory = start
        self.asymmetric: Trajectory = start
        self.confirming = False
        """Whether a sound solution is known, so that further attempts get fewer iterations."""

    def in_turn(self, near: bool) -> Iterator[Solved]:
        runner, plan, problem, p, start = self.runner, self.plan, self.problem, self.p, self.start
        coarse, middle, fine = (plan.first_grid(problem, level, p) for level in range(3))
        if near:
            grid = plan.grid(problem, plan.steps) if plan.steps else middle
            yield runner.run(grid, start, self.scales, near=True, max_iterations=200)
        layered = with_layers(problem, coarse, start, self.scales, p) if plan.refines else coarse
        yield (first := self._solve(layered, start, self.scales, 80, _MEHROTRA))
        if not first.converged and polyhedral(problem):
            yield (first := runner.run(coarse, start, self.scales, max_iterations=300))
            if first.outcome.status is Status.infeasible:
                if fine.key != coarse.key:  # a finer mesh may just have room
                    yield runner.run(fine, start, self.scales)
                return
        self.scales = scales = isotropic(problem, self.scales)
        self.asymmetric = starting.asymmetric(problem, start, scales, p, 0.3 if first.converged else 0.02)
        yield from self._each(STRATEGIES)
        # The cost pulls the iterates away from a feasible set that is hard to find.
        if (met := without_cost(runner, middle, self.asymmetric, scales)).success:
            yield self._solve(
                middle, met.trajectory, rescale(problem, met.trajectory, scales), 300, _LONG_STEPS
            )
        elif met.outcome.status is Status.infeasible:
            yield met
        yield from self._each(RANDOM_STARTS)
        yield runner.run(fine, start, scales, max_iterations=3000 if fine.key == middle.key else 500)

    def _each(self, strategies: tuple[Strategy, ...]) -> Iterator[Solved]:
        problem, p = self.problem, self.p
        for strategy in strategies:
            if (start := strategy.start(self)) is not None:
                own = strategy.own_scales
                scales = isotropic(problem, estimate_scales(problem, start, p)) if own else self.scales
                grid = self.plan.first_grid(problem, strategy.level, p)
                yield self._solve(grid, start, scales, strategy.iterations, strategy.settings)

    def _solve(
        self, grid: Grid, start: Trajectory, scales: Scales, iterations: int, settings: Mapping[str, Any]
    ) -> Solved:
        turning = np.isin(np.arange(self.problem.nu), angles(self.problem))
        scales = replace(scales, u=np.where(turning, np.minimum(scales.u, np.pi), scales.u))
        changes = {"trust_radius": math.inf if polyhedral(self.problem) else TRUST_RADIUS, **settings}
        changes["max_iterations"] = min(iterations, _CONFIRMING_ITERATIONS) if self.confirming else iterations
        start = starting.defined(self.problem, start, scales, self.p)
        return self.runner.run_in_trust_bounds(grid, start, scales, **changes)

    @cached_property
    def steered(self) -> Trajectory:
        start = starting.defined(self.problem, self.asymmetric, self.scales, self.p)
        return starting.steered(self.problem, start, self.scales, self.p)

    @cached_property
    def others(self) -> Iterator[Trajectory]:
        return starting.other_guesses(self.problem, self.asymmetric, self.scales, self.p, self.plan.seed)

    @property
    def longer(self) -> Trajectory | None:
        return self.stretched(self.asymmetric, 4.0) if self.problem.free_time else None

    def rollout(self, start: Trajectory) -> Trajectory:
        return starting.rollout(self.problem, start, self.scales, self.p)

    def stretched(self, start: Trajectory, factor: float) -> Trajectory:
        return starting.stretched(self.problem, start, self.p, factor)
