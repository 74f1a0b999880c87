"""Solving the equations of the dynamics for the states' rates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import is_polynomial
from ocdsl.errors import ModelError, Source
from ocdsl.language.declarations import Statement
from ocdsl.language.expr import Has, nodes

from .lowering import Lowering
from .problem import Constraint
from .sx import column, depends, rows_depending, symbols_used


@contextmanager
def blaming(source: Source | None) -> Iterator[None]:
    """Point the errors of a block at the line that declared what it compiles."""
    try:
        yield
    except ModelError as error:
        if getattr(error, "blamed", False):
            raise
        blamed = ModelError(error.reason, source)
        blamed.blamed = True  # type: ignore[attr-defined]
        raise blamed from None


def moves(statement: Statement) -> bool:
    return bool(statement.expr.flags & (Has.DOT | Has.NEXT))


def solve_motion(
    statements: Sequence[Statement],
    lower: Lowering,
    given: dict[int, ca.SX],
    labels: Sequence[str],
    sources: Sequence[Source | None],
    where: str,
) -> ca.SX:
    """The rates, or the next states, that the equations determine.

    `lower.motion` holds their placeholders, and `given` those that are known already. In a jump, a state
    that no equation mentions stays as it is.
    """
    motion = lower.motion
    assert motion is not None
    placeholders = ca.vertsplit(motion)
    index = {symbol.element_hash(): i for i, symbol in enumerate(placeholders)}
    explicit, first_source = dict(given), dict[int, Source | None]()
    implicit: list[ca.SX] = []
    last = sources[0]
    for statement in statements:
        with blaming(statement.source):
            _check_first_order(statement, lower)
            last, size = statement.source, statement.expr.size
            sides = [lower(side) for side in statement.expr.args]
            left, right = (
                [side] * size if side.is_scalar() else ca.vertsplit(ca.repmat(side, size // side.numel(), 1))
                for side in sides
            )
            for a, b in zip(left, right, strict=True):
                if a.element_hash() not in index:
                    a, b = b, a
                i = index.get(a.element_hash())
                if i is not None and i not in explicit:
                    explicit[i], first_source[i] = b, statement.source
                elif i is not None and not depends(b, motion):
                    raise ModelError(
                        f"The state {labels[i]!r} has two equations{where}; the first is at "
                        f"{first_source.get(i, 'its declaration')}. Keep one."
                    )
                else:
                    implicit.append(a - b)
    coupled = ca.vertcat(ca.SX(0, 1), *implicit, *explicit.values())
    mentioned = symbols_used(coupled, motion)
    mentioned[list(explicit)] = True
    if lower.jumping:
        explicit |= {i: lower.scope.x[i] for i in np.flatnonzero(~mentioned).tolist()}
    missing = len(placeholders) - len(explicit) - len(implicit)
    if missing > 0:
        i = next((i for i in range(len(labels)) if i not in explicit and not mentioned[i]), None)
        i = next(i for i in range(len(labels)) if i not in explicit) if i is None else i
        spelling = "next" if lower.scope.discrete else "dot"
        raise ModelError(
            f"The state {labels[i]!r} has no dynamics{where}. Add m.dynamics({labels[i]}.{spelling} == ...).",
            sources[i],
        )
    if missing < 0:
        raise ModelError(
            f"There are more equations than states{where}: some state has two. Remove one.", last
        )
    if not implicit and not depends(coupled, motion):
        return ca.vertcat(*(explicit[i] for i in range(len(placeholders))))
    # Rates that are known outright stay out of the system, since CasADi solves a small one by its minors.
    tied = rows_depending(column(explicit.values()), motion)
    known = {i: value for (i, value), uses in zip(explicit.items(), tied, strict=True) if not uses}
    residual = ca.vertcat(
        *(placeholders[i] - v for i, v in sorted(explicit.items()) if i not in known), *implicit
    )
    residual = ca.substitute(residual, column(placeholders[i] for i in known), column(known.values()))
    others = [i for i in range(len(placeholders)) if i not in known]
    unknown = motion[others]
    mass = ca.jacobian(residual, unknown)
    if not is_polynomial(residual, 1, unknown):
        return _substituted(explicit, motion, last) if not implicit else _not_linear(last)
    if ca.sprank(ca.sparsify(mass)) < len(others):
        raise ModelError(f"The equations{where} do not determine every state's rate. Give each one.", last)
    solved = ca.densify(ca.solve(mass, -ca.substitute(residual, unknown, ca.SX.zeros(len(others)))))
    rates = known | dict(zip(others, ca.vertsplit(solved), strict=True))
    return column(rates[i] for i in range(len(placeholders)))


def _substituted(explicit: dict[int, ca.SX], motion: ca.SX, source: Source | None) -> ca.SX:
    """Rates that use other rates, in any way but in a circle."""
    rates = ca.vertcat(*(explicit[i] for i in range(motion.numel())))
    for _ in range(motion.numel().bit_length() + 1):
        rates = ca.substitute(rates, motion, rates)
        if not depends(rates, motion):
            return rates
    return _not_linear(source)


class NotLinearError(ModelError):
    """Equations that cannot be solved for the rates, or for the next states, by linear algebra."""


def _not_linear(source: Source | None) -> ca.SX:
    raise NotLinearError(
        "The dynamics are not linear in the derivatives, so they cannot be solved for them. Write x.dot == z "
        "with z = m.algebraic(...), and the equation in terms of z.",
        source,
    )


def _check_first_order(statement: Statement, lower: Lowering) -> None:
    for node in nodes([statement.expr], lambda n: bool(n.flags & (Has.DOT | Has.NEXT))):
        if node.op in ("dot", "next") and node.args[0].flags & (Has.DOT | Has.NEXT):
            raise ModelError(f"{node} is of second order. Add a state v, with x.dot == v and v.dot == ....")
    if lower.scope.discrete and not statement.expr.flags & Has.NEXT:
        raise ModelError(
            "A discrete-time model steps with x.next == f. For x.dot, give it a horizon instead."
        )


def check_algebraic(equations: Sequence[Constraint], z: ca.SX, source: Source | None, where: str) -> None:
    """Refuse a DAE whose equations do not determine its algebraic variables."""
    rows = sum(equation.residual.numel() for equation in equations)
    source = equations[-1].source if equations else source
    if rows != z.numel():
        advice = "A limit belongs in subject_to." if rows > z.numel() else "Add g == 0 to m.dynamics."
        raise ModelError(
            f"The dynamics{where} hold {rows} equations with no .dot or .next, for {z.numel()} algebraic "
            f"variables. Each needs one. {advice}",
            source,
        )
    if rows and ca.sprank(ca.jacobian(ca.vertcat(*(e.residual for e in equations)), z)) < rows:
        culprit = next((e for e in equations if not depends(e.residual, z)), equations[-1])
        raise ModelError(
            f"This DAE is of higher index than 1: {culprit.label} does not determine an algebraic variable. "
            "Differentiate the equation in time until one appears in it.",
            culprit.source,
        )


def check_start(residual: ca.SX, z: ca.SX, stated: ca.SX, values: Array, source: Source | None) -> None:
    """Refuse initial values of algebraic variables that their equations, of z alone, contradict."""
    from scipy.optimize import root

    function = ca.Function("start", [z], [ca.densify(residual), ca.densify(ca.jacobian(residual, z))])
    rows, start = np.flatnonzero(symbols_used(stated, z)), np.ones(z.numel())
    start[rows] = np.where(np.isfinite(values), values, 1.0)
    found = root(lambda v: (function(v)[0].full().ravel(), function(v)[1].full()), start, jac=True)
    # The values may have been typed with three digits.
    wrong = np.isfinite(values) & ~np.isclose(
        found.x[rows], values, 5e-3, 1e-6 * np.abs(found.x).max() + 1e-12
    )
    for i in np.flatnonzero(wrong & found.success)[:1]:
        raise ModelError(
            f"The initial states and the algebraic equations make {stated[int(i)]} start at "
            f"{found.x[rows[i]]:.6g}, not at {values[i]:g}. Give it as guess=, or free a state's start.",
            source,
        )
