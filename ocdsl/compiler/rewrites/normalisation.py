"""The same problem in other units, so that a solver sees numbers near one whatever the user's units are.

Each variable becomes ``origin + size * y``, time becomes ``time * tau``, and the cost and each constraint
are divided by their own sizes. `numerics.initialization.sizing` chooses the `Units`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Box, Constraint, Problem
from ocdsl.compiler.sx import column, rewrite

_CANCELLED = 8 * np.finfo(float).eps  # what is left of two constants that cancel but for their rounding


@dataclass(frozen=True, eq=False)
class Affine:
    """``user = origin + size * normalised``, along the last axis."""

    origin: Any = 0.0
    size: Any = 1.0

    def to_user(self, values: Any) -> Any:
        return self.origin + self.size * values

    def from_user(self, values: Any) -> Any:
        return (values - self.origin) / self.size

    def __getitem__(self, index: Any) -> Affine:
        return Affine(self.origin[index], self.size[index]) if np.ndim(self.size) else self


@dataclass(frozen=True, eq=False)
class Units:
    """How the numbers of a normalised problem map to the user's. By default they are the same."""

    x: Affine = Affine()
    u: Affine = Affine()
    w: Affine = Affine()
    q: Affine = Affine()
    s: Affine = Affine()
    time: float = 1.0
    cost_origin: float = 0.0
    cost_size: float = 1.0
    rows: Mapping[Constraint, Array] = field(default_factory=dict)
    """The size of each row of the user's constraints."""

    def cost(self, objective: Any) -> Any:
        """The user's minimised objective."""
        return self.cost_origin + self.cost_size * objective


USER_UNITS = Units()
_UNITS: WeakKeyDictionary[Problem, tuple[Units, dict[str, float]]] = WeakKeyDictionary()


def normalised(problem: Problem, units: Units) -> Problem:
    """The problem in these units. It keeps its symbols, its names and its parameters."""
    if units is USER_UNITS:
        return problem
    maps = [(problem.t, Affine(0.0, units.time)), (problem.x, units.x), (problem.u, units.u)]
    maps += [(problem.w, units.w), (problem.q, units.q), (problem.s, units.s)]
    maps += [pair for point in problem.points for pair in ((point.x, units.x), (point.u, units.u))]
    convert = _Substitution(maps)

    def box(old: Box, unit: Affine) -> Box:
        # Equal sides must stay one expression, which is how a fixed end is recognised.
        sides = ca.cse(ca.vertcat(convert(old.lower, unit), convert(old.upper, unit)))
        lower, upper = ca.vertsplit(sides, [0, old.lower.numel(), sides.numel()])
        return Box(lower, upper, old.p)

    def constraints(old: tuple[Constraint, ...]) -> tuple[Constraint, ...]:
        return tuple(
            replace(c, residual=convert(c.residual, Affine(0.0, units.rows.get(c, 1.0)))) for c in old
        )

    rate = units.x if problem.discrete else Affine(0.0, units.x.size / units.time)
    phases = tuple(
        replace(
            phase,
            start=convert(phase.start, Affine(0.0, units.time)),
            duration=convert(phase.duration, Affine(0.0, units.time)),
            dynamics=convert(phase.dynamics, rate),
            integrands=convert(phase.integrands, Affine(0.0, units.q.size / units.time)),
            peaks=convert(phase.peaks, units.s),
            path=constraints(phase.path),
            folded=constraints(phase.folded),
            state_box=box(phase.state_box, units.x),
            control_box=box(phase.control_box, units.u),
            jump=None if phase.jump is None else convert(phase.jump, units.x),
        )
        for phase in problem.phases
    )
    result = replace(
        problem,
        phases=phases,
        objective=convert(problem.objective, Affine(units.cost_origin, units.cost_size)),
        constraints=constraints(problem.constraints),
        folded=constraints(problem.folded),
        initial=box(problem.initial, units.x),
        final=box(problem.final, units.x),
        static_box=box(problem.static_box, units.w),
        dwells=tuple(replace(dwell, times=dwell.times / units.time) for dwell in problem.dwells),
        discount=problem.discount * units.time,
        guesses=normalised_guesses(problem, units, problem.guesses),
        _cache={},
    )
    _UNITS[result] = units, _sizes_by_label(problem, units)
    return result


def units_of(problem: Problem) -> Units:
    """The units in which a problem is stated, so that a message can give the user's figures."""
    return _UNITS[problem][0] if problem in _UNITS else USER_UNITS


def size_of(problem: Problem, label: str | None) -> float:
    """The unit of a constraint's violation, by its label; a bound's label ends with its variable's."""
    sizes = _UNITS[problem][1] if problem in _UNITS else {}
    return sizes.get(label or "") or sizes.get((label or "").partition(" of ")[2], 1.0)


def row_labels(constraint: Constraint) -> list[str]:
    count = constraint.residual.numel()
    return [constraint.label if count == 1 else f"{constraint.label} (entry {i})" for i in range(count)]


def _sizes_by_label(problem: Problem, units: Units) -> dict[str, float]:
    kinds = (problem.states, units.x), (problem.controls, units.u), (problem.statics, units.w)
    sizes = {
        label: size for layout, unit in kinds for label, size in zip(layout.labels, unit.size, strict=True)
    }
    for constraint, rows in units.rows.items():
        sizes |= dict(zip(row_labels(constraint), rows, strict=True))
    return sizes


def normalised_guesses(problem: Problem, units: Units, entries: Mapping[str, Any]) -> dict[str, Any]:
    """Guesses by name, which have been checked already, in these units."""

    def numbers(values: Any, unit: Affine) -> Array:
        values, size = np.asarray(values, dtype=float), np.size(unit.size)
        shaped = values.reshape(-1, size) if values.size > size else values.ravel()
        return unit.from_user(shaped.ravel() if size == 1 else shaped)  # type: ignore[no-any-return]

    def converted(entry: Any, unit: Affine) -> Any:
        return (
            (lambda tau: numbers(entry(units.time * tau), unit)) if callable(entry) else numbers(entry, unit)
        )

    kinds = (problem.states, units.x), (problem.controls, units.u), (problem.statics, units.w)
    found = dict(entries)
    for layout, unit in kinds:
        found |= {b.name: converted(entries[b.name], unit[b.slice]) for b in layout if b.name in entries}
    return found


class _Substitution:
    """Puts ``origin + size * y`` for each symbol, and gathers the constants, so that ``x - 300`` becomes a
    multiple of y. Left as it is, that difference would lose the digits that the new origin is to save.

    Every node is held as (factor, term, offset), which stands for ``factor * term + offset``.
    """

    def __init__(self, maps: list[tuple[ca.SX, Affine]]) -> None:
        self._old = column(symbols for symbols, _ in maps)
        origins, self._sizes = np.hstack([_spread(unit, symbols.numel()) for symbols, unit in maps])
        self._shifts = origins.any()
        self._symbols = {
            symbol.element_hash(): (size, ca.SX(symbol), origin)
            for symbol, origin, size in zip(self._old.nonzeros(), origins, self._sizes, strict=True)
        }

    def __call__(self, expression: ca.SX, unit: Affine) -> ca.SX:
        """A column of expressions in the new symbols, with its own values in `unit`."""
        if not expression.numel():
            return expression
        if not self._shifts:  # nothing can cancel, and CasADi is much quicker
            origin, size = map(ca.DM, _spread(unit, expression.numel()))
            return (ca.substitute(expression, self._old, ca.DM(self._sizes) * self._old) - origin) / size
        forms = dict(self._symbols)

        def form(node: ca.SX, new: ca.SX) -> tuple[float, ca.SX, float]:
            return forms.get(node.element_hash(), (1.0, new, 0.0))

        def rule(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
            if node.is_constant():
                forms[node.element_hash()] = 0.0, ca.SX(0), float(node)
                return None
            combined = _combined(node.op(), [form(node.dep(i), new) for i, new in enumerate(operands)])
            if combined is not None:
                forms[node.element_hash()] = combined
            return _joined(*forms[node.element_hash()]) if node.element_hash() in forms else None

        dense = ca.densify(expression)
        rows = zip(ca.vertsplit(dense), ca.vertsplit(rewrite(dense, rule)), strict=True)
        found = []
        for (old, new), origin, size in zip(rows, *_spread(unit, dense.numel()), strict=True):
            factor, term, offset = form(old, new)
            found.append(_joined(factor / size, term, _sum(offset, -origin) / size))
        return column(found)


def _spread(unit: Affine, count: int) -> tuple[Array, Array]:
    return np.broadcast_to(unit.origin, count), np.broadcast_to(unit.size, count)


def _joined(factor: float, term: ca.SX, offset: float) -> ca.SX:
    return float(factor) * term + float(offset)


def _sum(a: float, b: float) -> float:
    return 0.0 if abs(a + b) < _CANCELLED * abs(a) else a + b


def _combined(operation: int, forms: list[tuple[float, ca.SX, float]]) -> tuple[float, ca.SX, float] | None:
    """The form of a sum, or of a product with a constant; None for any other node."""
    if operation in (ca.OP_NEG, ca.OP_TWICE):
        operation, forms = ca.OP_MUL, [*forms, (0.0, ca.SX(0), -1.0 if operation == ca.OP_NEG else 2.0)]
    if len(forms) != 2 or not all(np.isfinite(offset) for _, _, offset in forms):
        return None
    (a, f, b), (c, g, d) = forms
    if operation in (ca.OP_ADD, ca.OP_SUB):
        sign = 1.0 if operation == ca.OP_ADD else -1.0
        factor, term = (a, f) if not c else (sign * c, g) if not a else (1.0, a * f + sign * (c * g))
        return factor, term, _sum(b, sign * d)
    if operation == ca.OP_MUL and not (a and c):
        return (a * d, f, b * d) if not c else (c * b, g, b * d)
    return (a / d, f, b / d) if operation == ca.OP_DIV and not c and d else None
