"""What the backend chooses when the user does not."""

from functools import partial

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization import schemes
from ocdsl.numerics.discretization.mesh import default_mesh
from ocdsl.numerics.discretization.rollout import roll_out
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.native.rows import RowFunction

from .rollouts.box import SearchBox

STEPS = 20  # the middle one of the paper's 10, 20 and 40
DOUBLINGS = 3  # beyond 160 steps a tree cannot get through its axes
STEP_ERROR = 1e-3
"""The error that one step may have, as a part of how far the state moves over the horizon."""
STABLE_REACH = 2.7
"""RK4 is unstable once the step times the fastest decay rate passes about 2.78."""
WORK = 1_000_000_000
"""The instructions that a tree should cost. Counting them, and not seconds, keeps a run deterministic."""


def default_discretisation(problem: Problem, steps: int | None, scheme: str | None) -> tuple[int, str]:
    """The fewest steps that RK4 follows well, or implicit Euler if the dynamics are stiff.

    A tree searches short sequences best. The choice reads the declared parameters, so that a solve with
    other values does not compile again.
    """
    finite = all(values is not None for values in problem.control_values)
    # Finite sets get more steps, since they can blend their values only over time.
    fewest = max(5, (2 * STEPS if finite else STEPS) // len(problem.phases))
    ladder = [steps] if steps else [fewest * 2**k for k in range(DOUBLINGS + 1)]
    sides = SearchBox.of(problem, Guess(problem), problem.defaults).split(problem)
    if scheme is None:
        scheme = "implicit_euler" if _stiffness(problem, sides) > STABLE_REACH * ladder[-1] else "rk4"
    if steps or scheme == "implicit_euler":
        return ladder[0], scheme
    for allowed in (STEP_ERROR, 100 * STEP_ERROR):
        for count in ladder:
            if _step_error(problem, _trial(problem, sides, count), problem.defaults) <= allowed:
                return count, scheme
    return fewest, scheme


def _typical(bounds: Array, place: float = 0.5) -> Array:
    lower, upper = (np.nan_to_num(side, posinf=0, neginf=0) for side in bounds)
    return lower + place * (upper - lower)  # type: ignore[no-any-return]


def _step_error(problem: Problem, trajectory: Trajectory, p: Array) -> float:
    """How far each step of RK4 lies from two half steps, as a part of how far the state moves."""

    def halves(phase: int) -> RowFunction:
        t, x, u, w, p = problem.stage_arguments
        step, h = schemes.step(problem, "rk4", None, phase), ca.SX.sym("h")
        end = step(t + h / 2, h / 2, step(t, h / 2, x, u, w, p)[0], u, w, p)[0]
        return RowFunction(ca.Function("halves", [t, h, x, u, w, p], [end]))

    errors = []
    with np.errstate(all="ignore"):
        for phase, arc in enumerate(trajectory.arcs):
            function = problem.cached(("half steps", phase), partial(halves, phase))
            t = arc.t[:, None]
            errors.append(
                function(t[:-1], t[1:] - t[:-1], arc.x[:-1], arc.u[:-1], trajectory.w, p)[0] - arc.x[1:]
            )
        path = np.concatenate([arc.x for arc in trajectory.arcs])
        sizes = np.ptp(path, axis=0) + 1e-6 * np.abs(path).max(axis=0) + 1e-9 * np.abs(path).max() + 1e-100
        return float((np.abs(np.concatenate(errors)) / sizes).max(initial=0))


def _trial(problem: Problem, sides: list[Array], steps: int) -> Trajectory:
    """The path under a constant control. That is off the middle, where a system is often at rest."""
    p = problem.defaults
    x, w = _typical(sides[0]), _typical(sides[1])
    times = default_mesh(problem, steps, p).times(problem, w, p)
    levels = [_typical(controls, 0.6) for controls in sides[2:]]
    controls = [np.tile(u, (len(t) - 1, 1)) for t, u in zip(times, levels, strict=True)]
    return roll_out(problem, times, x, controls, w, p, "rk4")


def too_coarse(problem: Problem, trajectory: Trajectory, p: Array) -> bool:
    """Whether RK4 has lost the dynamics along a plan: a global search finds any error that looks cheap."""
    return trajectory.scheme == "rk4" and not _step_error(problem, trajectory, p) <= 10 * STEP_ERROR


def _stiffness(problem: Problem, sides: list[Array]) -> float:
    """The fastest rate of decay at the start, times the duration."""
    p = problem.defaults
    x, w = _typical(sides[0]), _typical(sides[1])
    times = problem.phase_times(w, p)
    stiffness = 0.0
    for index, phase in enumerate(problem.phases):
        jacobian = ca.Function("jacobian", problem.stage_arguments, [ca.jacobian(phase.dynamics, problem.x)])
        matrix = jacobian(times[index], x, _typical(sides[2 + index]), w, p)
        if not (matrix.nnz() and matrix.is_regular()):
            continue
        if problem.nx <= 200:
            rate = -np.linalg.eigvals(matrix.full()).real.min()
        else:  # Gershgorin's discs
            rate = ca.mmax(ca.sum2(ca.fabs(matrix)) - ca.fabs(ca.diag(matrix)) - ca.diag(matrix))
        stiffness = max(stiffness, float(rate) * (times[index + 1] - times[index]))
    return stiffness


def default_budget(work: int, axes: int, levels: int) -> int:
    """The nodes for each level, given the instructions in a rollout. A costly model still gets a fair try."""
    nodes = min(max(WORK // (work + 1000 + 30 * axes), min(200 * axes, 4000)), 5000 * axes)
    return max(nodes // levels, 50)
