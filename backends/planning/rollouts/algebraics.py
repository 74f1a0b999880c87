"""The algebraic variables of a DAE in a rollout: solved for at each node, and held over the step."""

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Constraint, Problem, stack
from ocdsl.compiler.sx import depends, sparse_solve

NEWTON_STEPS = 12
"""From the guess, with no line search. A rollout in which they do not converge is lost."""


def _equations(problem: Problem, phase: int) -> tuple[ca.SX, ca.SX]:
    """The residuals, and their Jacobian in the algebraic variables."""
    residual = stack([c for c in problem.phases[phase].path if c.algebraic])[0]
    return residual, ca.jacobian(residual, problem.u[problem.nu - problem.nz :])


def unsolvable_algebraics(problem: Problem) -> str | None:
    """Why a rollout cannot find the algebraic variables, if it cannot."""
    for phase in range(len(problem.phases) if problem.nz else 0):
        jacobian = _equations(problem, phase)[1]
        if not jacobian.size1() == ca.sprank(jacobian.sparsity()) == problem.nz:
            names = ", ".join(map(repr, problem.controls.labels[-problem.nz :]))
            return (
                f"a rollout needs a DAE of index 1, with one equation for each algebraic variable ({names})"
            )
    return None


def with_algebraics(
    problem: Problem, phase: int, applied: ca.SX, path: list[Constraint], p: Array
) -> tuple[ca.SX, list[Constraint]]:
    """The controls with Newton's answer in their last entries; `path` with bounds for its equations."""
    if not problem.nz:
        return applied, path
    first, (residual, jacobian) = problem.nu - problem.nz, _equations(problem, phase)
    newton, linear = sparse_solve(jacobian, residual), not depends(jacobian, problem.u[first:])
    applied = ca.SX(applied)
    for _ in range(1 if linear else NEWTON_STEPS):
        change = ca.substitute(newton, problem.u, applied)
        applied[first:] = applied[first:] - change
    if not linear:
        converged = ca.fabs(change) <= 1e-6 * (1 + ca.fabs(applied[first:]))  # the next step is its square
        applied[first:] = ca.if_else(converged, applied[first:], np.nan)
    box, kept = problem.phases[phase].control_box, [c for c in path if not c.algebraic]
    for side, excess in zip(box.at(p), (box.lower - problem.u, problem.u - box.upper), strict=True):
        rows = [i for i in range(first, problem.nu) if np.isfinite(side[i])]
        kept += [Constraint(excess[i], False, problem.controls.labels[i]) for i in rows]
    return applied, kept
