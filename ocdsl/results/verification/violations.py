"""How far states and controls are from meeting the constraints. The audit and the referee share it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.time_data import one_sided, time_jumps
from ocdsl.compiler.problem import Box, Constraint, Problem
from ocdsl.compiler.rewrites.normalisation import row_labels, size_of, units_of
from ocdsl.compiler.sx import column, rows_depending
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.native.rows import RowFunction


class Miss(NamedTuple):
    """One constraint's worst violation, and how much of it is tolerated."""

    amount: float = 0.0
    allowed: float = math.inf
    where: str | None = None
    time: float | None = None

    @property
    def ok(self) -> bool:
        return self.amount <= self.allowed

    def text(self, problem: Problem) -> str:
        """How much and when, in the user's units."""
        when = "" if self.time is None else f" at t = {self.time * units_of(problem).time:.6g}"
        return f"by {self.amount * size_of(problem, self.where):.3g}{when}"


NO_MISS = Miss()


def worst(misses: Sequence[Miss]) -> Miss:
    """The largest miss, with any that is not tolerated ahead of all that are."""
    return max([NO_MISS, *misses], key=lambda miss: (not miss.ok, miss.amount))


@dataclass(frozen=True)
class Tolerance:
    """A constraint may be missed by `absolute`, or by what a `relative` change of its variables causes."""

    absolute: float
    relative: float


def magnitudes(rows: Array) -> Array:
    """The size of each column, from a sample of the rows."""
    columns = np.abs(rows[:: max(1, len(rows) // 500)].T, order="C")  # NumPy is slow across short rows
    return columns.max(axis=-1, initial=0.0)  # type: ignore[no-any-return]


def sizes_of(trajectory: Trajectory) -> Array:
    """The magnitude of each state, then of each control."""
    return np.max([np.concatenate([magnitudes(a.x), magnitudes(a.u)]) for a in trajectory.arcs], axis=0)  # type: ignore[no-any-return]


def largest(values: ca.SX) -> ca.SX:
    """The largest entry or zero, in which NaN counts as infinite; `fmax` alone would drop it."""
    return ca.mmax(ca.vertcat(0, _without_nan(values)))


def _without_nan(values: ca.SX) -> ca.SX:
    return ca.if_else(values <= 1e300, values, math.inf) if values.numel() else values


class _Rows:
    """Constraints as one column that is positive where they are broken, with a label for each row."""

    def __init__(self) -> None:
        self.parts: list[ca.SX] = []
        self.signed: list[ca.SX] = []
        self.labels: list[str] = []

    def add(self, constraints: Sequence[Constraint]) -> None:
        for c in constraints:
            self.signed.append(c.residual)
            self.parts.append(ca.fabs(c.residual) if c.equality else c.residual)
            self.labels += row_labels(c)

    def add_box(self, box: Box, symbols: ca.SX, labels: Sequence[str], wording: str) -> None:
        if not labels:
            return
        lower, upper = box.at(np.ones(box.p.numel()))
        for side, bound, values in (("lower", box.lower, lower), ("upper", box.upper, upper)):
            closed = ~np.isinf(values)
            if not (closed.all() or bound.is_constant()):
                closed |= rows_depending(bound, box.p)
            if rows := np.flatnonzero(closed).tolist():
                beyond = bound - symbols if side == "lower" else symbols - bound
                self.parts.append(beyond if closed.all() else beyond[rows])
                self.signed.append(self.parts[-1])
                self.labels += [wording.format(side=side) + labels[i] for i in rows]

    def reach(self, variables: ca.SX, sizes: ca.SX) -> ca.SX:
        """How much each row moves when every variable moves by its own size."""
        return ca.fabs(ca.jacobian(column(self.signed), variables)) @ sizes


def _worst_row(
    amounts: Array,
    reach: Callable[[], Array],
    labels: Sequence[str],
    when: Callable[[int], float | None],
    tol: Tolerance,
) -> Miss:
    """`reach` is called only if some row is beyond the absolute tolerance, which is rare and costs more."""
    if not len(amounts):
        return NO_MISS
    row = int(amounts.argmax())
    amount = float(amounts[row])
    if not amount > 0:
        return NO_MISS
    if amount <= tol.absolute:
        return Miss(amount, tol.absolute, labels[row], when(row))
    allowed = np.fmax(tol.absolute, tol.relative * np.nan_to_num(reach(), posinf=0.0))
    ranked = np.where(amounts > allowed, amounts, -1.0) if np.any(amounts > allowed) else amounts
    # The user's own constraints come first, so they keep their names on a tie with the boxes that hold them.
    row = int(np.argmax(ranked >= ranked.max() * (1 - 1e-9)))
    return Miss(float(amounts[row]), float(allowed[row]), labels[row], when(row))


class PathLimits:
    """The constraints that hold throughout one phase, and its peaks."""

    def __init__(self, problem: Problem, phase: int) -> None:
        self.problem, this = problem, problem.phases[phase]
        self._rows = rows = _Rows()
        rows.add([*this.folded, *this.path])
        rows.add_box(this.state_box, problem.x, problem.states.labels, "the {side} bound of ")
        rows.add_box(this.control_box, problem.u, problem.controls.labels, "the {side} bound of ")
        for i, values in enumerate(problem.control_values):
            if values is not None:
                rows.parts.append(ca.mmin(ca.fabs(problem.u[i] - ca.DM(values))))
                rows.signed.append(ca.SX(0))
                rows.labels.append(f"the allowed values of {problem.controls.labels[i]}")
        amounts, controlled = _without_nan(column(rows.parts)), ca.SX.sym("controlled")
        outputs = ca.densify(ca.vertcat(amounts, this.peaks))
        side, chosen = ca.SX.sym("side"), np.flatnonzero(rows_depending(outputs, problem.u)).tolist()
        read = (
            one_sided(problem, outputs[chosen, :], side) if time_jumps(problem, phase) else outputs[chosen, :]
        )
        for k, i in enumerate(chosen):
            outputs[i] = ca.if_else(controlled, read[k], 0 if i < len(rows.labels) else -math.inf)
        self._function = RowFunction(
            ca.Function("path", [*problem.stage_arguments, controlled, side], [outputs])
        )

    def measure(
        self,
        t: Array,
        x: Array,
        u: Array,
        w: Array,
        p: Array,
        tol: Tolerance,
        uncontrolled: int | None = None,
        side: int = 0,
    ) -> tuple[Miss, Array]:
        """The worst miss over some rows, and each peak. The row `uncontrolled` has no control of its own.

        With a `side` of -1 each control is that of the interval before its row, and so are the data that
        limit it.
        """
        count, controlled = len(self._rows.labels), np.empty((len(t), 1))
        controlled.fill(1)
        if uncontrolled is not None:
            controlled[uncontrolled, 0] = 0
        found = self._function.summary(t[:, None], x, u, w, p, controlled, np.array([float(side)]))
        amounts, peaks, rows = found[0, :count], found[0, count:], found[1]

        def when(row: int) -> float:
            return float(t[int(rows[row])])

        def reach() -> Array:
            moves, beyond = np.zeros(count), np.flatnonzero(amounts > tol.absolute)
            sizes = np.concatenate([magnitudes(x), magnitudes(u), np.abs(w)])
            places, place = np.unique(rows[beyond].astype(int), return_inverse=True)
            moves[beyond] = self._reach(t[places, None], x[places], u[places], w, p, sizes)[0][place, beyond]
            return moves

        return _worst_row(amounts, reach, self._rows.labels, when, tol), peaks

    @property
    def _reach(self) -> RowFunction:
        def build() -> RowFunction:
            variables = ca.vertcat(problem.x, problem.u, problem.w)
            sizes = ca.SX.sym("size", variables.numel())
            reach = ca.densify(self._rows.reach(variables, sizes))
            return RowFunction(ca.Function("reach", [*problem.stage_arguments, sizes], [reach]))

        problem = self.problem
        return problem.cached(("reach", id(self)), build)


class BoundaryLimits:
    """The objective, and the constraints on instants, integrals and static unknowns."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._rows = rows = _Rows()
        rows.add([*problem.folded, *problem.constraints])
        rows.add_box(problem.initial, problem.points[0].x, problem.states.labels, "the initial value of ")
        rows.add_box(problem.final, problem.points[1].x, problem.states.labels, "the final value of ")
        rows.add_box(problem.static_box, problem.w, problem.statics.labels, "the {side} bound of ")
        amounts = _without_nan(column(rows.parts))
        self._function = RowFunction(problem.boundary_function(ca.vertcat(problem.objective, amounts)))
        owners = np.full(amounts.numel(), -1)
        for i, point in enumerate(problem.points):
            owners[rows_depending(amounts, ca.vertcat(point.x, point.u))] = i
        self._point = owners.tolist()

    def measure(
        self,
        times: Array,
        x: Array,
        u: Array,
        q: Array,
        s: Array,
        trajectory: Trajectory,
        p: Array,
        tol: Tolerance,
    ) -> tuple[float, Miss]:
        """The objective and the worst miss, from one row a point."""
        problem, w = self.problem, trajectory.w
        arguments = [x.ravel(), u.ravel(), q, s, w, p]
        values = self._function(*arguments)[0][0]
        objective, amounts = float(values[0]), values[1:]

        def reach() -> Array:
            spread = [np.tile(part, len(times)) for part in np.split(sizes_of(trajectory), [problem.nx])]
            sizes = np.abs(np.concatenate([*spread, q, s, w]))
            return problem.cached("boundary reach", self._reach)(*arguments, sizes)[0][0]  # type: ignore[no-any-return]

        def when(row: int) -> float | None:
            return None if self._point[row] < 0 else float(times[self._point[row]])

        return objective, _worst_row(amounts, reach, self._rows.labels, when, tol)

    def _reach(self) -> RowFunction:
        arguments = self.problem.boundary_arguments
        variables = ca.vertcat(*arguments[:-1])
        sizes = ca.SX.sym("size", variables.numel())
        return RowFunction(
            ca.Function("reach", [*arguments, sizes], [ca.densify(self._rows.reach(variables, sizes))])
        )


def path_limits(problem: Problem, phase: int) -> PathLimits:
    return problem.cached(("path limits", phase), lambda: PathLimits(problem, phase))


def boundary_limits(problem: Problem) -> BoundaryLimits:
    return problem.cached("boundary limits", lambda: BoundaryLimits(problem))
