"""States and controls over time, read by variable or by expression. Solutions and simulations share it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.build import compiled
from ocdsl.compiler.problem import ADDED, Block, Layout, Problem
from ocdsl.errors import Error, ModelError, unknown
from ocdsl.language.expr import Expr, Has, Variable, as_expr
from ocdsl.numerics.discretization.trajectory import Trajectory

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Names:
    """What a record needs to know of its model, and all that a saved file keeps of it."""

    model: str
    states: Layout
    controls: Layout
    statics: Layout
    parameters: Layout
    sign: float

    @classmethod
    def of(cls, problem: Problem) -> Names:
        return cls(
            problem.name, problem.states, problem.controls, problem.statics, problem.parameters, problem.sign
        )

    @property
    def layouts(self) -> tuple[Layout, ...]:
        return self.states, self.controls, self.statics, self.parameters


def shaped(values: Array, shape: tuple[int, ...]) -> Any:
    """Flat entries, along the last axis, in their variable's shape; a lone scalar as a float."""
    result = np.array(values).reshape((*values.shape[:-1], *shape))
    return result if result.ndim else float(result)


class Record:
    """A trajectory with its names."""

    def __init__(
        self, names: Names, trajectory: Trajectory | None, p: Array, problem: Problem | None
    ) -> None:
        self.names, self.trajectory, self.p, self.problem = names, trajectory, p, problem

    @cached_property
    def t(self) -> Array:
        """The times of the rows. Where two phases meet, the time appears twice."""
        return self._rows("t") if self.trajectory else np.zeros(0)

    def __getitem__(self, key: Any) -> Any:
        """A variable, by itself or by name, or any expression: time first, or a number if it is constant."""
        return self._read(key, None)

    def __contains__(self, name: object) -> bool:
        name = getattr(name, "name", name)
        return any(name in layout for layout in self.names.layouts) or name in self._data

    __iter__ = None  # or Python would try the constants 0, 1, 2, ... as indices, for ever

    def at(self, t: Any) -> Instant:
        """The record at a time, or at an array of times: ``sol.at(0.5)["x"]``."""
        times, arcs = np.asarray(t, dtype=float), self._path.arcs
        start, end = arcs[0].t[0], arcs[-1].t[-1]
        slack = 1e-9 * max(abs(start), abs(end))
        if not np.all((times >= start - slack) & (times <= end + slack)):
            raise ModelError(
                f"The time {t} lies outside the trajectory, which runs from {start:g} to {end:g}."
            )
        return Instant(self, times)

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write the time, the states and the controls, one column for each entry."""
        from .files import write_csv

        columns = self._columns()
        write_csv(path, ["t", *columns], np.column_stack([self._rows("t"), *columns.values()]))

    def to_dataframe(self) -> Any:
        """The states, the controls and the series as a pandas DataFrame, indexed by time.

        Examples
        --------
        >>> import ocdsl as oc
        >>> list(oc.models.load("double_integrator").solve().to_dataframe().index[:1])
        [0.0]
        """
        try:
            import pandas
        except ImportError:
            raise Error(
                "to_dataframe needs pandas. Install it with `pip install pandas`, or use to_csv."
            ) from None
        columns = self._columns()
        for each in self.problem.model._of("series") if self.problem else ():
            labels = Layout.of([(each.variable.name, each.variable.shape)]).labels
            columns |= zip(labels, self[each.variable].reshape(len(self.t), -1).T, strict=True)
        return pandas.DataFrame(columns, index=pandas.Index(self._rows("t"), name="t"))

    def _columns(self) -> dict[str, Array]:
        """The declared states and controls, entry by entry."""
        labels = *self.names.states.labels, *self.names.controls.labels
        columns = zip(labels, (*self._rows("x").T, *self._rows("u").T), strict=True)
        return {label: values for label, values in columns if not label.startswith(ADDED)}

    @property
    def _data(self) -> Mapping[str, Array]:
        return self.problem.data if self.problem else {}

    def plot(self) -> Figure:
        """States and controls against time, as a Matplotlib figure."""
        from ocdsl.results.reporting.plots import plot_trajectories

        return plot_trajectories({"": self}, self.names.model)

    @property
    def _path(self) -> Trajectory:
        if self.trajectory is None:
            raise Error(f"There is no trajectory. {getattr(self, 'message', '')}".strip())
        return self.trajectory

    def _rows(self, name: str) -> Array:
        arcs = self._path.arcs
        return getattr(arcs[0], name) if len(arcs) == 1 else np.concatenate([getattr(a, name) for a in arcs])  # type: ignore[no-any-return]

    def _find(self, key: Any, *kinds: Layout, what: str = "variable") -> tuple[Layout, Block]:
        name = key.name if isinstance(key, Variable) else key
        for layout in kinds:
            if isinstance(name, str) and name in layout:
                if isinstance(key, Variable):
                    self._own(key)
                return layout, layout[name]
        raise unknown(what, str(name), (block.name for layout in kinds for block in layout))

    def _own(self, expr: Expr) -> None:
        if self.problem is not None and expr.model is not None and expr.model.name != self.names.model:
            raise ModelError(f"{expr} belongs to the model {expr.model.name!r}, not to {self.names.model!r}.")

    def _samples(self, times: Array | None) -> list[tuple[Array, Array, Array]]:
        """For each phase, (t, x, u) at its rows, or at all the given times."""
        path = self._path
        if times is None:
            return [(arc.t, arc.x, arc.u) for arc in path.arcs]
        return [(times.ravel(), *path.sample(i, times.ravel())) for i in range(len(path.arcs))]

    def _joined(self, parts: list[Array], times: Array | None) -> Array:
        if times is None:
            return np.concatenate(parts)
        phase = np.searchsorted([arc.t[0] for arc in self._path.arcs[1:]], times.ravel(), "right")
        return np.array(parts)[phase, np.arange(times.size)].reshape(*times.shape, -1)  # type: ignore[no-any-return]

    def _read(self, key: Any, times: Array | None) -> Any:
        names = self.names
        declared = (
            self.problem.model._declarations.get(key) if self.problem and isinstance(key, str) else None
        )
        key = declared.variable if declared and (declared.series or key in self._data) else key
        if isinstance(key, Variable) and key.kind == "parameter" and key.name in self._data:
            self._own(key)
            return shaped(self._data[key.name].ravel(), key.shape)
        if isinstance(key, str) or (isinstance(key, Variable) and key.kind != "series"):
            if isinstance(key, str) and key == "t" and not any("t" in layout for layout in names.layouts):
                return self.t if times is None else shaped(times[..., None], ())
            layout, block = self._find(key, *names.layouts)
            if layout is names.parameters or layout is names.statics:
                return shaped(
                    (self.p if layout is names.parameters else self._path.w)[block.slice], block.shape
                )
            parts = [
                sample[1 if layout is names.states else 2][:, block.slice] for sample in self._samples(times)
            ]
            return shaped(self._joined(parts, times), block.shape)
        from .evaluation import Evaluator

        expr = as_expr(key)
        self._own(expr)
        evaluator = Evaluator(self._problem_for(expr), self._path, self.p)
        if not expr.flags & Has.RUNNING:
            return shaped(evaluator.constant(expr), expr.shape)
        parts = [evaluator.rows(expr, i, *sample) for i, sample in enumerate(self._samples(times))]
        return shaped(self._joined(parts, times), expr.shape)

    def _problem_for(self, expr: Expr) -> Problem:
        """A loaded file holds no equations, so it borrows those of the expression's own model."""
        problem = self.problem or (compiled(expr.model, self._data) if expr.model is not None else None)
        if problem is None or Names.of(problem).layouts != self.names.layouts:
            raise ModelError(f"{expr} is not from the model of this solution. Read its variables by name.")
        return problem


@dataclass(frozen=True, eq=False)
class Instant:
    """A record at some times. Index it like the record."""

    _record: Record
    t: Array
    __iter__ = None

    def __getitem__(self, key: Any) -> Any:
        return self._record._read(key, self.t)
