"""The records that a model keeps of what was declared, and the checks on their arguments."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ocdsl.errors import ModelError, Source, caller

from .expr import RELATIONS, SERIES_ADVICE, Expr, Has, Variable, as_expr, as_floats, foreign, gather, nodes

if TYPE_CHECKING:
    from .data.series import Series
    from .model import DeclaredModel

_MOST_LISTED = 64  # an integer control with more values than this is not tried value by value


@dataclass(frozen=True, eq=False)
class Free:
    """A duration that the solver chooses. Make one with `free`."""

    guess: float
    bounds: tuple[Any, Any]
    guessed: bool = True


def free(guess: float | None = None, bounds: tuple[Any, Any] | None = None) -> Free:
    """A free horizon or phase duration. It stays above zero whatever the bounds.

    Examples
    --------
    >>> import ocdsl as oc
    >>> m = oc.Model("soonest", horizon=oc.free(2.0, bounds=(0.5, 10)))
    """
    lower, upper = pair(bounds, "a free duration")
    guessed = guess is not None
    if guess is None:
        known = [
            float(side) for side in (lower, upper) if isinstance(side, int | float) and 0 < side < math.inf
        ]
        guess = sum(known) / len(known) if known else 1.0
    if isinstance(guess, Expr) or not isinstance(guess, int | float | np.number) or not 0 < guess < math.inf:
        raise ModelError(f"The guess for a free duration must be a positive number, not {guess!r}.")
    if isinstance(upper, int | float) and upper <= 0:
        raise ModelError(f"A free duration is positive, so its upper bound cannot be {upper}.")
    return Free(float(guess), (lower, upper), guessed)


@dataclass(frozen=True, eq=False)
class Range:
    """Lower and upper limits of a variable's shape. An open side is infinite."""

    lower: Expr
    upper: Expr


@dataclass(frozen=True, eq=False)
class Declaration:
    """A variable with what was said about it. `value` holds data, and `values` a finite set."""

    variable: Variable
    bounds: Range | None = None
    initial: Range | None = None
    final: Range | None = None
    guess: Any = None
    value: np.ndarray | None = None
    values: np.ndarray | None = None
    integer: bool = False
    dwell: Expr | None = None
    """The least time at each of `values`."""
    history: Any = None
    """An expression of time, or a function of it."""
    series: Series | None = None

    @property
    def whole(self) -> bool:
        """Whether it can only change by a step."""
        return self.integer or self.values is not None


@dataclass(frozen=True, eq=False)
class Statement:
    """An equation, a constraint or a cost, with the phase that it belongs to, if any."""

    expr: Expr
    source: Source | None
    phase: int | None = None
    name: str | None = None
    penalty: Expr | None = None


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

    def subject_to(self, *constraints: Any, name: str | None = None, penalty: Any = None) -> None:
        """Constraints that hold in this phase alone."""
        self._model._add(self._model._constraints, constraints_of(constraints), self._index, name, penalty)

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
        if not equation.flags & Has.RUNNING and any(
            n.op in ("at", "initial", "final") for n in nodes([equation])
        ):
            raise ModelError(
                f"{equation} holds at single instants. Write the dynamics once, for all times, as {example}, "
                f"with no loop; a condition at an instant goes in subject_to. {SERIES_ADVICE}"
            )
        for side in equation.args:
            if side.op in ("dot", "next") and side.size != equation.size:
                raise ModelError(
                    f"The shapes do not match: {side} has shape {side.shape}, but the other side has "
                    f"{equation.shape}. Give each entry one equation. {SERIES_ADVICE}"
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
        f"Give one number or one for each entry, and declare a vector with size=. {SERIES_ADVICE}"
    )


def bounds_of(variable: Variable, bounds: Any) -> Range:
    lower, upper = pair(bounds, repr(variable.name))
    return Range(limit(variable, lower, -math.inf, "bounds"), limit(variable, upper, math.inf, "bounds"))


def domain_of(variable: Variable, bounds: Any, values: Any, integer: Any) -> tuple[Range, np.ndarray | None]:
    """The bounds of a control or a static unknown, and its finite set if it has one."""
    name = variable.name
    if not isinstance(integer, bool | np.bool_):
        raise ModelError(f"`integer` must be True or False, not {integer!r}.")
    if values is not None:
        if bounds is not None:
            raise ModelError(f"Give {name!r} either bounds or values, not both.")
        listed = as_expr(list(values) if isinstance(values, set | frozenset | range) else values)
        if listed.op != "const" or listed.ndim != 1 or not listed.size or np.isinf(listed.data).any():
            raise ModelError(f"The values of {name!r} must be a list of one or more finite numbers.")
        if integer and (listed.data % 1).any():
            raise ModelError(f"{name!r} is an integer, but not all of its values are. Remove integer=True.")
        values = np.unique(listed.data)
        return bounds_of(variable, (values[0], values[-1])), values
    limits = bounds_of(variable, bounds)
    if not (integer and limits.lower.op == limits.upper.op == "const"):
        return limits, None
    lower, upper = np.ceil(limits.lower.data - 1e-9) + 0.0, np.floor(limits.upper.data + 1e-9)
    if np.any((lower > upper) & (limits.lower.data <= limits.upper.data)):
        raise ModelError(f"The bounds of the integer {name!r} hold no whole number. Widen them.")
    shared = lower.min() == lower.max() and upper.min() == upper.max()
    if variable.kind == "control" and shared and lower.max() <= upper.min() < lower.max() + _MOST_LISTED:
        values = np.arange(lower.max(), upper.min() + 1)
    return Range(as_expr(lower), as_expr(upper)), values


def values_of(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """New values for a parameter or a series. One number stands for all."""
    try:
        values = as_floats(value)
    except (TypeError, ValueError, ModelError):
        values = np.array(math.nan)
    if np.isnan(values).any():
        where = (
            f"; see index {', '.join(map(str, np.argwhere(np.isnan(values))[0]))}"
            if values.ndim
            else f": {value!r}"
        )
        raise ModelError(
            f"The parameter {name!r} must be a number or an array, with no NaN and no gap{where}."
        )
    if values.size != 1 and values.shape != shape:
        raise ModelError(f"The parameter {name!r} has shape {shape}, not {values.shape}.")
    return values if values.shape == shape else np.full(shape, values.item())


def dwell_of(name: str, values: np.ndarray | None, dwell: Any) -> Expr | None:
    """One least time for each value."""
    if dwell is None:
        return None
    if values is None:
        raise ModelError(
            f"`dwell` needs a finite control. Give {name!r} values=, or integer=True with at most "
            f"{_MOST_LISTED} values between its bounds."
        )
    by_value = dwell if isinstance(dwell, Mapping) else dict.fromkeys(values.tolist(), dwell)
    for value in by_value:
        if value not in values.tolist():
            raise ModelError(f"`dwell` names {value!r}, which is not one of the values of {name!r}.")
    times = [as_expr(by_value.get(value, 0)) for value in values.tolist()]
    for time in times:
        varies = time.flags & (Has.RUNNING | Has.UNKNOWN)
        if time.shape or varies or (time.op == "const" and not 0 <= time.data < math.inf):
            raise ModelError(
                f"The dwell of {name!r} must be a time of zero or more, or a dict of them: {time}."
            )
    return as_expr(times)


def history_of(variable: Variable, history: Any) -> Any:
    if history is None or (callable(history) and not isinstance(history, Expr)):
        return history
    expr = limit(variable, history, 0.0, "history")
    if expr.flags & Has.RUNNING and any(
        n.flags & Has.UNKNOWN for n in nodes([expr]) if not n.args and n.flags & Has.RUNNING
    ):
        raise ModelError(
            f"The history of {variable.name!r} may vary with m.t, but not with a state or a control."
        )
    return expr


def penalty_of(penalty: Any, constraint: Expr) -> Expr | None:
    if penalty is None:
        return None
    weight = as_expr(penalty)
    wrong = weight.op == "const" and not np.all((weight.data >= 0) & (weight.data < math.inf))
    if wrong or weight.flags & Has.UNKNOWN or isinstance(penalty, bool):
        raise ModelError(f"`penalty` must be a finite cost of zero or more, or a parameter, not {penalty!r}.")
    if weight.shape not in ((), constraint.shape):
        raise ModelError(
            f"`penalty` has shape {weight.shape}. Give one, or one for each entry of {constraint}."
        )
    if weight.flags & Has.RUNNING and not constraint.flags & Has.RUNNING:
        raise ModelError(f"The penalty {weight} varies in time, but {constraint} does not. Give a constant.")
    return weight


def end_of(variable: Variable, value: Any, what: str) -> Range | None:
    if value is None:
        return None
    if isinstance(value, Expr) and value.flags & Has.RUNNING and not value.flags & Has.UNKNOWN:
        # Data are read at that end. The solver may choose the final time.
        final = Expr("final", (value,), value.shape, adds=Has.UNKNOWN, timeless=True)
        value = value.initial if what.startswith("initial") else final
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
