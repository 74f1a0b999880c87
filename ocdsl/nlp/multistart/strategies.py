"""The ways to a first solution, in the order in which they are tried, each with the failure that it cures."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.backend import Status
from ocdsl.compiler.analysis.structure import is_polynomial, structure
from ocdsl.compiler.problem import Problem, stack
from ocdsl.nlp.adaptivity.refinement import TRUST_RADIUS
from ocdsl.nlp.adaptivity.remeshing import with_layers
from ocdsl.nlp.mesh_plan import LONG_MESH, MeshPlan
from ocdsl.nlp.runner import Runner, Solved
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization import starting
from ocdsl.numerics.initialization.estimates import fastest_modes
from ocdsl.numerics.initialization.scaling import Scales, estimate_scales, isotropic, rescale

from .angles import angles
from .elastic import continuation
from .evidence import growing_boxes, least_violation
from .revolutions import by_revolutions, winding

_RADIANS, _MOST_INTERVALS = (
    2.5,
    400,
)  # that an interval of degree 4 follows to 1e-3; and what a first grid may cost
_MOST_ROLLOUT_STEPS = 1000
_PROMISING = 0.05  # an unfinished second opinion that is this much lower is let finish
_HUGE = 1e6  # a variable that outgrows its size by this much may be on its way to infinity
_MEHROTRA = {"adaptive": True, "predictor_corrector": True, "patience": 35}
_GAUSS_NEWTON = {"adaptive": True, "gauss_newton": True, "patience": 60}
_DAMPED = {"adaptive": True, "damping": 1.0}
_LONG_STEPS = _DAMPED | {"trust_radius": math.inf}
_KEEP_DURATION = {"keep_duration": True}


@dataclass(frozen=True)
class Strategy:
    """A start (None if it does not apply), the level of its mesh, and how IPOPT steps from there.

    With no `settings`, the start is continued through the elastic problem.
    """

    name: str
    start: Callable[["Attempts"], Trajectory | None]
    level: int
    settings: Mapping[str, Any] | None


def _random(factor: float, settings: Mapping[str, Any]) -> Strategy:
    return Strategy("random start", lambda a: a.stretched(next(a.others), factor), 1, settings)


STRATEGIES = (
    # Far from the constraints their multipliers mean nothing, and at a symmetric start nothing steers.
    Strategy("Gauss-Newton steps", lambda a: a.asymmetric, 0, _GAUSS_NEWTON),
    # A state with an open end, like a longitude or an epidemic, does not stay where it began.
    Strategy("rollout of the open states", lambda a: a.followed, 0, _DAMPED),
    # The ends are too far for Newton's method, or are given by expressions that are singular on the way.
    Strategy("continuation", lambda a: a.followed, 0, None),
    # Only a long step gets out of a flat place, such as the inside of a squarish obstacle.
    Strategy("long steps", lambda a: a.asymmetric, 0, _LONG_STEPS),
    # A short horizon is a trap, since nothing can be reached in it.
    Strategy("longer horizon", lambda a: a.longer, 0, {"adaptive": True} | _KEEP_DURATION),
    # The coarse mesh cannot follow the solution.
    Strategy("finer mesh", lambda a: a.start, 1, {"trust_radius": math.inf}),
    # The start lies in the wrong basin, for no reason that the model shows.
    _random(0.25, _GAUSS_NEWTON),
    _random(16.0, _LONG_STEPS | _KEEP_DURATION),
    _random(1.0, _GAUSS_NEWTON),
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

    iterations = 200
    """For each attempt. The search lowers it once there is a solution to compare with."""
    lowest = math.nan
    """The cost of the best such solution."""

    def __init__(self, runner: Runner, plan: MeshPlan, start: Trajectory, scales: Scales) -> None:
        self.runner, self.plan, self.scales = runner, plan, scales
        self.problem, self.p = runner.problem, runner.p
        self.start: Trajectory = start
        self.asymmetric: Trajectory = start

    def in_turn(self, near: bool) -> Iterator[Solved]:
        """Every attempt. The last may be the evidence for a status of infeasible or unbounded."""
        runner, problem, start = self.runner, self.problem, self.start
        coarse = self._grid(start, 0)
        name, given = runner.algorithm(coarse), self.plan.steps and self.plan.grid(problem, self.plan.steps)
        if runner.settings.pure:
            solve = partial(runner.run, given or coarse, self._defined(start), self.scales, near=near)
            solved = runner.traced(name, solve)
            test = {Status.infeasible: self._least_violation, Status.unbounded: self._growing_boxes}
            proof = test[solved.outcome.status]() if solved.outcome.status in test else solved
            yield proof if proof.outcome.status is solved.outcome.status else _unproven(solved)
            return
        if near:
            grid = given or self._grid(start, 1)
            solve = partial(runner.run, grid, start, self.scales, near=True, max_iterations=200)
            yield _unproven(runner.traced(name, solve))
        layered = with_layers(problem, coarse, start, self.scales, self.p) if self.plan.refines else coarse
        first = runner.traced(name, partial(self._solve, layered, start, self.scales, 80, _MEHROTRA))
        if not (first.converged or runner.stop) and polyhedral(problem):
            first = runner.traced(name, partial(runner.run, coarse, start, self.scales, max_iterations=300))
            if first.outcome.status is Status.infeasible:
                yield (first := self._least_violation())
                if first.outcome.status is Status.infeasible:
                    return
        boxed, tried = False, [first]
        for solved in itertools.chain([first], self._further(first)):
            tried.append(solved)
            if self._diverged(solved):
                self._widen(first)  # larger sizes may explain the growth
            if self._diverged(solved) and not runner.stop:
                solved = solved.ended(Status.failed, "the variables grew very large")
                if not boxed:
                    boxed, solved = True, self._growing_boxes()
                    yield solved
                    continue
            yield _unproven(solved)
        if not any(solved.success for solved in tried):
            yield self._least_violation()

    def _widen(self, first: Solved) -> None:
        """Prepare the sizes and the start of the further attempts, once."""
        if self.asymmetric is self.start:
            self.scales = isotropic(self.problem, self.scales)
            amount = 0.3 if first.converged else 0.02
            self.asymmetric = starting.asymmetric(self.problem, self.start, self.scales, self.p, amount)

    def _further(self, first: Solved) -> Iterator[Solved]:
        """The attempts after the first, which most searches never ask for."""
        self._widen(first)
        if self.plan.refines and (angle := winding(self.problem, self.start, self.p)):
            seek = partial(by_revolutions, self.runner, angle, self.start, self.scales)
            unsolved = first.ended(Status.failed, "no count of revolutions was solved")
            solved = self.runner.traced("multistart", lambda: seek() or unsolved, "counts of revolutions")
            if solved.success:
                yield solved
        yield from filter(None, map(self._try, STRATEGIES))

    def _try(self, strategy: Strategy) -> Solved | None:
        problem, runner, scales = self.problem, self.runner, self.scales
        if (start := strategy.start(self)) is None:
            return None
        if start is not self.start and start is not self.asymmetric:
            own = isotropic(problem, estimate_scales(problem, start, self.p))
            scales = replace(scales, x=np.maximum(own.x, scales.x), w=own.w)
        grid = self._grid(start, strategy.level)
        if strategy.settings is None:
            return runner.traced("penalty continuation", partial(continuation, runner, grid, start, scales))
        solve = partial(self._solve, grid, iterations=self.iterations, settings=strategy.settings)
        solved = runner.traced("multistart", partial(solve, start, scales), strategy.name)
        cut_short = not solved.converged and solved.outcome.iterations >= self.iterations
        if cut_short and solved.cost < self.lowest - _PROMISING * abs(self.lowest) and not runner.stop:
            onward = partial(
                solve,
                solved.trajectory,
                rescale(problem, solved.trajectory, scales),
                iterations=Attempts.iterations,
            )
            return runner.traced("multistart", onward, f"{strategy.name}, continued")
        return solved

    def _solve(
        self, grid: Grid, start: Trajectory, scales: Scales, iterations: int, settings: Mapping[str, Any]
    ) -> Solved:
        turning = np.isin(np.arange(self.problem.nu), angles(self.problem))
        scales = replace(scales, u=np.where(turning, np.minimum(scales.u, np.pi), scales.u))
        changes = {"trust_radius": math.inf if polyhedral(self.problem) else TRUST_RADIUS, **settings}
        return self.runner.run_in_trust_bounds(
            grid, self._defined(start), scales, max_iterations=iterations, **changes
        )

    def _growing_boxes(self) -> Solved:
        start, grid = self._defined(self.asymmetric), self._grid(self.start, 1)
        return self.runner.traced(
            "test of boundedness", partial(growing_boxes, self.runner, grid, start, self.scales)
        )

    def _least_violation(self) -> Solved:
        """On a mesh of our own and with our own solver, whichever the user chose."""
        runner, start = self.runner, self._defined(self.asymmetric)
        settings = replace(
            runner.settings, solver="ipopt", solver_options={}, delegate=None, single_shooting=False
        )
        own = (
            self.plan
            if self.problem.discrete
            else replace(self.plan, scheme="radau", quadrature=None, steps=None)
        )
        grid = own.grid(self.problem, own.steps) if own.steps else self._grid(start, 1, own)
        seek = partial(least_violation, replace(runner, settings=settings), grid, start, self.scales)
        solved = runner.traced("least violation", seek)
        if not solved.success or (own == self.plan and settings == runner.settings):
            return solved
        grid = (
            self.plan.grid(self.problem, self.plan.steps)
            if self.plan.steps
            else solved.grid
            if self.plan.refines
            else self._grid(start, 2)
        )
        solved = runner.run(grid, solved.trajectory, solved.scales, near=True, max_iterations=300)
        if solved.outcome.status is not Status.infeasible:
            return solved
        return solved.ended(
            Status.failed, "the model is feasible, but not on this mesh; use more steps, or none"
        )

    def _diverged(self, solved: Solved) -> bool:
        now = rescale(self.problem, solved.trajectory, self.scales)
        grown = any((getattr(now, kind) > _HUGE * getattr(self.scales, kind)).any() for kind in "xuw")
        return solved.outcome.status is Status.unbounded or (
            grown and (solved.success or solved.cost < -_HUGE * solved.outcome.spread)
        )

    def _grid(self, start: Trajectory, level: int, plan: MeshPlan | None = None) -> Grid:
        plan, fewest = plan or self.plan, 0
        if plan.steps is None or plan.steps > LONG_MESH:
            fewest = int(min(fastest_modes(self.problem, start, self.p)[0] / _RADIANS, _MOST_INTERVALS))
        return replace(plan, fewest=fewest).first_grid(self.problem, level, self.p)

    def _defined(self, start: Trajectory) -> Trajectory:
        return starting.defined(self.problem, start, self.scales, self.p)

    @cached_property
    def followed(self) -> Trajectory:
        """States with a target keep to their line, and controls are fitted to that. The others follow."""
        problem, p, start = self.problem, self.p, self._defined(self.asymmetric)
        held = np.equal(*problem.final.at(p))
        radians, time_constants = fastest_modes(problem, start, p)
        if (steps := int(min(max(3 * radians, time_constants), _MOST_ROLLOUT_STEPS))) > starting.SAMPLES:
            start = starting.resampled(start, steps)
        roomy = replace(self.scales, x=10 * self.scales.x)
        if held.any():  # the controls may depend on where the open states go
            start = starting.steered(
                problem, starting.rollout(problem, start, roomy, p, held), self.scales, p, held
            )
        elif problem.constraints:
            start = starting.steered(problem, start, self.scales, p)
        return starting.rollout(problem, start, roomy, p, held)

    @cached_property
    def others(self) -> Iterator[Trajectory]:
        return starting.other_guesses(self.problem, self.asymmetric, self.scales, self.p, self.plan.seed)

    @property
    def longer(self) -> Trajectory | None:
        return self.stretched(self.asymmetric, 4.0) if self.problem.free_time else None

    def stretched(self, start: Trajectory, factor: float) -> Trajectory:
        return starting.stretched(self.problem, start, self.p, factor)


def _unproven(solved: Solved) -> Solved:
    """A solver that finds no feasible point or runs away, from one start on one mesh, has merely failed."""
    claims = solved.outcome.status in (Status.infeasible, Status.unbounded)
    return solved.ended(Status.failed, solved.outcome.message) if claims else solved
