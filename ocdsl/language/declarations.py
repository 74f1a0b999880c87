"""The records that a model keeps of what was declared, and the checks on their arguments."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ocdsl.errors import ModelError, Source, caller

from .expr import RELATIONS, Expr, Has, Variable, as_expr, foreign, gather

if TYPE_CHECKING:
    from .model import DeclaredModel


@dataclass(frozen=True, eq=False)
class Free:
    """A duration that the solver chooses. Make one with `free`."""

    guess: float
    bounds: tuple[Any, Any]


def free(guess: float | None = None, bounds: tuple[Any, Any] | None = None) -> Free:
    """A free horizon or phase duration. It stays above zero whatever the bounds.

    Examples
    --------
    >>> import ocdsl as oc
    >>> m = oc.Model("soonest", horizon=oc.free(2.0, bounds=(0.5, 10)))
    """
    lower, upper = pair(bounds, "a free duration")
    if guess is None:
        known = [
            float(side) for side in (lower, upper) if isinstance(side, int | float) and 0 < side < math.inf
        ]
        guess = sum(known) / len(known) if known else 1.0
    if isinstance(guess, Expr) or not isinstance(guess, int | float | np.number) or not 0 < guess < math.inf:
        raise ModelError(f"The guess for a free duration must be a positive number, not {guess!r}.")
    if isinstance(upper, int | float) and upper <= 0:
        raise ModelError(f"A free duration is positive, so its upper bound cannot be {upper}.")
    return Free(float(guess), (lower, upper))


@dataclass(frozen=True, eq=False)
class Range:
    """Lower and upper limits of a variable's shape. An open side is infinite."""

    lower: Expr
    upper: Expr


@dataclass(frozen=True, eq=False)
class Declaration:
    """A variable with what was said about it. `value` is a parameter's, `values` a control's finite set."""

    variable: Variable
    bounds: Range | None = None
    initial: Range | None = None
    final: Range | None = None
    guess: Any = None
    value: np.ndarray | None = None
    values: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Statement:
    """An equation, a constraint or a cost, with the phase that it belongs to, if any."""

    expr: Expr
    source: Source | None
    phase: int | None = None
    name: str | None = None


class Phase:
    """A span of time with its own dynamics and constraints. Make one with `Model.phase`."""

    def __init__(self, model: DeclaredModel, index: int, name: str, duration: Expr) -> None:
        self._model, self._index = model, index
        self.name, self.duration = name, duration
        self.start = Expr("phase_start", (), (), index, adds=Has.UNKNOWN, model=model)
        self.end = Expr("phase_end", (), (), index, adds=Has.UNKNOWN, model=model)

    def dynamics(self, *equations: Any) -> None:
        """Equations that hold in this phase alone."""
        self._model._add(self._model._dynamics, equations_of(equations, "dynamics"), self._index)

    def subject_to(self, *constraints: Any, name: str | None = None) -> None:
        """Constraints that hold in this phase alone."""
        self._model._add(self._model._constraints, constraints_of(constraints), self._index, name)

    def jump(self, *equations: Any) -> None:
        """Reset states at the end of this phase, with ``x.next == expr``. The others stay continuous."""
        self._model._add(self._model._jumps, equations_of(equations, "jump"), self._index)

    def __repr__(self) -> str:
        return f"<phase {self.name!r}>"


def _flatten(items: Iterable[Any], what: str, example: str) -> Iterator[Expr]:
    for item in items:
        if isinstance(item, Expr):
            yield item
        elif isinstance(item, bool | np.bool_):
            raise ModelError(
                f"This {what} is just {item}: it holds no variable of the model. Write it as {example}."
            )
        elif isinstance(item, Iterable) and not isinstance(item, str | bytes | dict):
            yield from _flatten(item, what, example)
        else:
            raise ModelError(f"{item!r} is not a {what}. Write it as {example}.")


def equations_of(items: Iterable[Any], method: str) -> list[Expr]:
    example = "x.next == expr" if method == "jump" else "x.dot == f (x.next == f in discrete time)"
    equations = list(_flatten(items, "equation", example))
    for equation in equations:
        if equation.op != "eq":
            raise ModelError(f"{equation} is not an equation. Write {example}; a limit goes in subject_to.")
        for side in equation.args:
            if side.op in ("dot", "next") and side.size != equation.size:
                raise ModelError(
                    f"The shapes do not match: {side} has shape {side.shape}, but the other side has "
                    f"{equation.shape}. Give each entry one equation."
                )
    return equations


def constraints_of(items: Iterable[Any]) -> list[Expr]:
    constraints = []
    for constraint in _flatten(items, "constraint", "expr <= expr, with <=, >= or =="):
        if constraint.op == "and":
            constraints += constraints_of(constraint.args)
        elif constraint.op in ("lt", "gt"):
            raise ModelError(
                f"{constraint} is strict, which no solver can hold. Use <= or >=, with a margin."
            )
        elif constraint.op not in RELATIONS or constraint.op == "ne":
            raise ModelError(f"{constraint} is not a constraint. Compare two expressions with <=, >= or ==.")
        else:
            constraints.append(constraint)
    return constraints


def pair(bounds: Any, owner: str) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    if not isinstance(bounds, tuple | list | np.ndarray) or len(bounds) != 2:
        raise ModelError(f"The bounds of {owner} must be a pair (lower, upper), with None for an open side.")
    if isinstance(bounds, list) and all(isinstance(side, tuple) and len(side) == 2 for side in bounds):
        raise ModelError(
            f"The bounds of {owner} could be one pair for each entry, or lower and upper limits. Write them "
            "as ([lower, lower], [upper, upper])."
        )
    return bounds[0], bounds[1]


def limit(variable: Variable, value: Any, open_side: float, what: str) -> Expr:
    """One side of a `Range`, in which None stands for the open side."""
    if isinstance(value, list | tuple | np.ndarray) and (not isinstance(value, np.ndarray) or value.ndim):
        value = [open_side if entry is None else entry for entry in value]
    try:
        expr = as_expr(open_side if value is None else value)
    except ModelError as error:
        raise ModelError(f"In the {what} of {variable.name!r}: {error.reason} None leaves it free.") from None
    assert variable.model is not None
    if expr.model is not None and expr.model is not variable.model:
        raise foreign(expr, variable.model)
    if expr.shape == variable.shape:
        return expr
    if expr.size == 1:
        return gather(expr, np.zeros(variable.shape, dtype=int))
    raise ModelError(
        f"The {what} of {variable.name!r} has shape {expr.shape}, not {variable.shape}. "
        "Give one number or one for each entry, and declare a vector with size=."
    )


def bounds_of(variable: Variable, bounds: Any) -> Range:
    lower, upper = pair(bounds, repr(variable.name))
    return Range(limit(variable, lower, -math.inf, "bounds"), limit(variable, upper, math.inf, "bounds"))


def end_of(variable: Variable, value: Any, what: str) -> Range | None:
    if value is None:
        return None
    return Range(limit(variable, value, -math.inf, what), limit(variable, value, math.inf, what))


def orderings(declaration: Declaration) -> Iterator[tuple[Expr, Expr, str]]:
    """The pairs (low, high) that a sound declaration keeps in order, with the complaint if it does not."""
    name, bounds = declaration.variable.name, declaration.bounds
    if bounds is None:
        return
    yield (
        bounds.lower,
        bounds.upper,
        f"The bounds of {name!r} are crossed ({{}} > {{}}). Give (lower, upper).",
    )
    for end, word in ((declaration.initial, "initial"), (declaration.final, "final")):
        if end is not None:
            complaint = (
                f"The {word} value of {name!r} lies outside its bounds ({{}} > {{}}). "
                "Move the value, or widen the bounds."
            )
            yield bounds.lower, end.upper, complaint
            yield end.lower, bounds.upper, complaint


def check_order(low: np.ndarray, high: np.ndarray, complaint: str, source: Source | None = None) -> None:
    low, high = np.ravel(low), np.ravel(high)
    wrong = np.flatnonzero(~(low <= high) | (low == math.inf) | (high == -math.inf))
    if len(wrong):
        numbers = f"({low[wrong[0]]:g} > {high[wrong[0]]:g})"
        raise ModelError(numbers.join(complaint.rsplit("({} > {})", 1)), source or caller())
