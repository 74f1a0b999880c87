"""Multiple shooting on equal intervals, for a solution on which collocation stalls.

A state on its bound at every collocation point has more active constraints than its shaped control has
coefficients. That stalls IPOPT, whereas shooting has about one of each on an interval.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Constraint, Phase, Problem, stack
from ocdsl.compiler.rewrites.widening import ADDED
from ocdsl.compiler.sx import rows_depending
from ocdsl.nlp.runner import Runner, Solved
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.doubling import finer_meshes
from ocdsl.numerics.discretization.mesh import default_mesh
from ocdsl.numerics.initialization.estimates import fastest_modes
from ocdsl.numerics.initialization.scaling import rescale
from ocdsl.numerics.native.rows import RowFunction
from ocdsl.results.verification.referee import RELATIVE_VIOLATION, referee

from .refinement import MOST_STEPS, ROUGH_TOL, Refined

_FIRST_STEPS = 100  # the usual choice of a plain transcription
_MOST_ITERATIONS = 800  # a solution that chatters toward its end takes hundreds
_INCURABLE = 8 * RELATIVE_VIOLATION  # a bulge is half of this excess, and one more doubling leaves a quarter


def by_shooting(runner: Runner, solved: Solved) -> Refined | None:
    """The same solution, on a mesh that is doubled until the referee agrees and once more unless the cost has
    settled. None if that fails, or if the model is too stiff for an explicit scheme."""
    problem, p = runner.problem, runner.p
    first = int(max(_FIRST_STEPS // len(problem.phases), fastest_modes(problem, solved.trajectory, p)[1]))
    if problem.nz or first > MOST_STEPS / 10:
        return None

    guards, agreed = [np.zeros(0, dtype=int) for _ in problem.phases], None

    def solve(steps: int, coarser: Solved | None) -> Solved:
        path = (coarser or solved).trajectory
        grid, scales = Grid(default_mesh(problem, steps, p), "rk4"), rescale(problem, path, solved.scales)
        phases = (_guarded(problem, a, rows, steps) for a, rows in zip(problem.phases, guards, strict=True))
        guarded = replace(problem, phases=tuple(phases), _cache={}) if any(map(len, guards)) else problem
        return replace(runner, problem=guarded).run(
            grid, path, scales, near=True, barrier=1e-4, max_iterations=_MOST_ITERATIONS
        )

    for steps, coarser, finer in finer_meshes(solve, first, lambda steps: steps <= MOST_STEPS):
        check = referee(problem, finer.trajectory, p, runner.settings.feasibility_tol)
        if finer.converged and not check.ok:
            wider = [np.union1d(rows, _bulging(problem, i, finer, steps, p)) for i, rows in enumerate(guards)]
            if 0 < (check.time or 0) < finer.trajectory.arcs[-1].t[-1] and sum(map(len, wider)) > sum(
                map(len, guards)
            ):
                guards = wider
                finer = solve(steps, finer)
                check = referee(problem, finer.trajectory, p, runner.settings.feasibility_tol)
        if not finer.converged:
            break
        if check.ok:
            error = abs(finer.cost - (agreed or coarser or solved).cost) / finer.cost_size
            before, agreed = agreed, Refined(finer, "collocation stalled, so shooting took over", error=error)
            if before or error <= ROUGH_TOL or finer.outcome.iterations > _MOST_ITERATIONS / 4:
                break
    return agreed


def _ahead(problem: Problem, phase: Phase, steps: int) -> ca.SX:
    """The limits on the states, half a step ahead along the tangent; -1 in place of any other constraint.

    That is the middle Bernstein coefficient of a parabola. Where it holds too, a control gains nothing by
    chattering to bulge a state past its limit between the nodes.
    """
    (residual, equality, _), box, x = stack(phase.path), phase.state_box, problem.x
    limits = ca.densify(ca.vertcat(residual, box.lower - x, x - box.upper))
    others = np.append(equality, np.zeros(2 * problem.nx, dtype=bool)) | rows_depending(limits, problem.u)
    rates = ca.jacobian(limits, ca.vertcat(problem.t, x)) @ ca.vertcat(1, phase.dynamics)
    return ca.if_else(ca.DM(others.astype(float)), -1, limits + phase.duration / (2 * steps) * rates)


def _bulging(problem: Problem, phase: int, solved: Solved, steps: int, p: Array) -> Array:
    """The rows of `_ahead` that are violated most. To guard a limit that needs none may close a narrow
    way."""
    ahead, arc = _ahead(problem, problem.phases[phase], steps), solved.trajectory.arcs[phase]
    sizes = ca.fabs(ca.jacobian(ahead, problem.x)) @ ca.DM(solved.scales.x)
    function = RowFunction(problem.stage_function(ahead / sizes))
    excess = np.fmax.reduce(
        function(arc.t[:, None], arc.x, arc.u, solved.trajectory.w, p)[0][:-1], initial=0.0
    )
    return np.flatnonzero(excess > max(excess.max() / 3, _INCURABLE))


def _guarded(problem: Problem, phase: Phase, rows: Array, steps: int) -> Phase:
    guard = Constraint(_ahead(problem, phase, steps)[rows.tolist(), :], False, f"{ADDED}between the nodes")
    return replace(phase, path=(*phase.path, guard)) if len(rows) else phase
