"""Several backends' results on one model, ranked by the referee."""

from __future__ import annotations

import html
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, fields
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL
from ocdsl.results.files import csv_text, write_text
from ocdsl.results.solution import Solution
from ocdsl.results.storage import plain
from ocdsl.results.verification.referee import RELATIVE_VIOLATION
from ocdsl.results.verification.variation import cost_variation

from .tables import Table, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ocdsl.language.model import DeclaredModel

Path = str | PathLike[str] | None
HEADINGS = (
    *("#", "backend", "status", "referee's cost", "cost", "violation", "ok", "solve s", "compile s"),
    *("gap", "mesh", "algorithm"),
)
HANDICAP = 10 * RELATIVE_VIOLATION
"""The share of its cost that a result is charged for a violation so slight that the referee tolerates it."""
LEAST_COST = 1e-4
"""The share of its own variation below which a cost is too near zero to divide by. Solvers stop at about 1e-6
of that variation, which is then a gap of 1%."""
LEAST_GAP = 1e-10
"""The referee's own accuracy. On a log axis, the best result is drawn here."""
_SOLVERS = ("IPOPT", "Fatrop", "Bonmin", "HiGHS", "SCIP")
"""Several backends call these, each under a name of its own, such as "IPOPT pilot"."""


@dataclass(frozen=True)
class Row:
    """One line of the table. A result that did not succeed has no rank and no gap."""

    rank: int | None
    backend: str
    status: str
    referee_cost: float
    cost: float
    violation: float
    ok: bool
    solve_seconds: float
    compile_seconds: float
    message: str
    gap: float
    steps: int | None
    scheme: str | None
    algorithm: str
    not_independent_of: str

    @property
    def cells(self) -> tuple[str, ...]:
        costs = number(self.referee_cost, ".8g"), number(self.cost, ".8g"), number(self.violation, ".2g")
        times = number(self.solve_seconds, ".3f"), number(self.compile_seconds, ".2f")
        found = str(self.rank or "-"), self.backend, self.status, *costs, "yes" if self.ok else "no", *times
        mesh = f"{self.steps} {self.scheme}" if self.steps else "-"
        return *found, number(self.gap, ".2g"), mesh, self.algorithm


def listed(words: Iterable[str]) -> str:
    *others, last = words
    return f"{', '.join(others)} and {last}" if others else last


class Comparison:
    """What `ocdsl.compare` returns.

    Attributes
    ----------
    solutions
        By label, in the order of the ranking. First come the results whose replay keeps every constraint,
        by the referee's cost; then those that violate one, by how little; then the failures.
    refusals
        By label, the reasons why the backend did not take the model.
    """

    def __init__(
        self,
        title: str,
        solutions: Mapping[str, Solution],
        refusals: Mapping[str, Sequence[str]],
        model: DeclaredModel | None,
        feasibility_tol: float | None = None,
    ) -> None:
        def order(name: str) -> tuple[int, float, float]:
            solution = solutions[name]
            if not solution.success or not math.isfinite(solution.check.cost):
                return 3 - solution.success, 0.0, 0.0
            check = solution.check
            cost = solution.names.sign * check.cost
            if check.violation <= (feasibility_tol or DEFAULT_FEASIBILITY_TOL):
                return 0, 0.0, cost
            if check.ok and feasibility_tol is None and solution.feasibility_tol <= DEFAULT_FEASIBILITY_TOL:
                return 0, 0.0, cost + HANDICAP * abs(cost)
            return 1, float(f"{check.violation:.2g}"), cost

        self.title, self._model = title, model
        self.solutions = {name: solutions[name] for name in sorted(solutions, key=order)}
        self.refusals = {name: "; ".join(reasons) for name, reasons in refusals.items()}

    @property
    def best(self) -> Solution | None:
        """The first of the ranking, if any backend succeeded."""
        return next((solution for solution in self.solutions.values() if solution.success), None)

    @property
    def rows(self) -> list[Row]:
        """The table's lines, with all digits."""
        rows, groups = [], self._shared()
        for rank, (name, s) in enumerate(self.solutions.items(), 1):
            compiling = s.stats.get("compile_seconds", 0.0)
            related = (other for group in groups if name in group for other in group if other != name)
            row = Row(
                rank if s.success else None,
                name,
                str(s.status),
                s.check.cost,
                s.cost,
                s.check.violation,
                ok=s.success and s.check.ok,
                solve_seconds=s.stats.get("seconds", math.nan) - compiling,
                compile_seconds=compiling,
                message=s.check.message if s.success else s.message,
                gap=self._gap(s.check.cost) if s.success else math.nan,
                steps=s.stats.get("steps"),
                scheme=s.stats.get("scheme"),
                algorithm=s.algorithm,
                not_independent_of=", ".join(dict.fromkeys(related)),
            )
            rows.append(row)
        return rows

    def _gap(self, cost: Any) -> Any:
        """How much worse than the best a cost is, as a share of the best."""
        if (best := self.best) is None:
            return cost * math.nan
        return best.names.sign * (cost - best.check.cost) / self._cost_size + 0.0  # never -0

    @cached_property
    def _cost_size(self) -> float:
        best, least = self.best, 0.0
        assert best is not None
        if len(self.solutions) > 1 and best.problem and best.trajectory:
            least = LEAST_COST * cost_variation(best.problem, best.trajectory, best.p)
        return max(abs(best.check.cost), least) or 1.0

    def _shared(self) -> dict[tuple[str, ...], list[str]]:
        """For each largest group of rows that ran the same algorithms, those algorithms."""
        users: dict[str, dict[str, None]] = {}
        for name, solution in self.solutions.items():
            for algorithm in [part.algorithm for part in solution.trace] or [solution.backend]:
                for common in [solver for solver in _SOLVERS if solver in algorithm] or [algorithm]:
                    users.setdefault(common, {})[name] = None
        groups: dict[tuple[str, ...], list[str]] = {}
        for algorithm, names in users.items():
            if len(names) > 1:
                groups.setdefault(tuple(names), []).append(algorithm)
        return {names: ran for names, ran in groups.items() if not any({*names} < {*g} for g in groups)}

    def _table(self, findings: bool = True) -> Table:
        rows = self.rows
        notes = [f"Not independent: {listed(n)} each ran {listed(a)}." for n, a in self._shared().items()]
        if findings:
            notes += [f"{row.backend}: {row.message}" for row in rows if not row.ok]
            notes += [f"{name} refused: {why}" for name, why in self.refusals.items()]
        return Table(HEADINGS, [row.cells for row in rows], notes)

    def _content(self) -> dict[str, Any]:
        results = [asdict(row) | {"trace": self.solutions[row.backend].trace} for row in self.rows]
        return {"model": self.title, "results": results, "refusals": self.refusals}

    def __repr__(self) -> str:
        return f"{self.title}\n{self._table().text()}"

    def _repr_html_(self) -> str:
        return f'<b class="tex2jax_ignore mathjax_ignore">{html.escape(self.title)}</b>{self._table().html()}'

    def to_markdown(self, path: Path = None) -> str:
        """The table as Markdown. Each export returns its text, and writes it too if given a path."""
        return write_text(path, self._table().markdown())

    def to_csv(self, path: Path = None) -> str:
        """The table as CSV, with all digits."""
        return write_text(path, csv_text([[f.name for f in fields(Row)], *map(astuple, self.rows)]))

    def to_json(self, path: Path = None) -> str:
        """The table, the traces and the refusals as JSON. A number that is not finite becomes null."""
        return write_text(path, json.dumps(plain(self._content()), indent=2) + "\n")

    def to_latex(self, path: Path = None) -> str:
        """The table as a LaTeX tabular."""
        return write_text(path, self._table(findings=False).latex())

    def to_html(self, path: Path = None) -> str:
        """A self-contained page that works offline: the model, the ranking, the findings and the plots."""
        from .page import comparison_page

        return write_text(path, comparison_page(self))

    def plot(self) -> Figure:
        """The trajectories overlaid, and each one's gap to the best against solving time."""
        from .plots import plot_trajectories

        return plot_trajectories(self._plotted(), self.title, gaps=self._gap_curves())

    def _plotted(self) -> dict[str, Solution]:
        """The successes; only if there is none, whatever the failures returned."""
        drawn = {name: s for name, s in self.solutions.items() if s.trajectory is not None}
        return {name: s for name, s in drawn.items() if s.success} or {
            f"{n} ({s.status})": s for n, s in drawn.items()
        }

    def _gap_curves(self) -> dict[str, Array]:
        """Rows of (seconds, size of the gap) for each success, which end at the table's own entry."""
        curves = {}
        for row in self.rows:
            if math.isfinite(row.gap):
                seconds, costs = np.reshape(self.solutions[row.backend].stats.get("history", ()), (-1, 2)).T
                # On its own mesh a cost can look better than the referee will ever find it.
                gaps = np.maximum([*self._gap(costs), 0.0], max(abs(row.gap), LEAST_GAP))
                times = np.minimum([*seconds, math.inf], row.solve_seconds)
                curves[row.backend] = np.column_stack([times, gaps])
        return curves
