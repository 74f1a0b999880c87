"""Several backends' results on one model, ranked by the referee."""

from __future__ import annotations

import html
import json
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, fields
from os import PathLike
from typing import TYPE_CHECKING, Any

from ocdsl.backend import DEFAULT_FEASIBILITY_TOL
from ocdsl.results.files import csv_text, write_text
from ocdsl.results.solution import Solution
from ocdsl.results.storage import plain
from ocdsl.results.verification.referee import RELATIVE_VIOLATION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ocdsl.language.model import DeclaredModel

Path = str | PathLike[str] | None
HEADINGS = ("#", "backend", "status", "referee's cost", "cost", "violation", "ok", "solve s", "compile s")
HANDICAP = 10 * RELATIVE_VIOLATION
"""The share of its cost that a result is charged for a miss so slight that the referee tolerates it."""
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "\n": " ",
}


@dataclass(frozen=True)
class Row:
    """One line of the table. A result that did not succeed has no rank."""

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

    @property
    def cells(self) -> tuple[str, ...]:
        def number(value: float, style: str) -> str:
            return format(value, style) if math.isfinite(value) else "-"

        costs = number(self.referee_cost, ".8g"), number(self.cost, ".8g"), number(self.violation, ".2g")
        times = number(self.solve_seconds, ".3f"), number(self.compile_seconds, ".2f")
        return str(self.rank or "-"), self.backend, self.status, *costs, "yes" if self.ok else "no", *times


class Comparison:
    """What `ocdsl.compare` returns.

    Attributes
    ----------
    solutions
        By backend, in the order of the ranking. First come the results whose replay keeps every constraint,
        by the referee's cost; then those that miss one, by how little; then the failures.
    refusals
        By backend, the reasons why it did not take the model.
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
        rows = []
        for rank, (name, s) in enumerate(self.solutions.items(), 1):
            seconds, compiling = s.stats.get("seconds", math.nan), s.stats.get("compile_seconds", 0.0)
            found = (s.check.cost, s.cost, s.check.violation, s.success and s.check.ok)
            message = s.check.message if s.success else s.message
            rows.append(
                Row(
                    rank if s.success else None,
                    name,
                    str(s.status),
                    *found,
                    seconds - compiling,
                    compiling,
                    message,
                )
            )
        return rows

    def _notes(self) -> list[str]:
        notes = [f"{row.backend}: {row.message}" for row in self.rows if not row.ok]
        return notes + [f"{name} refused: {why}" for name, why in self.refusals.items()]

    def __repr__(self) -> str:
        lines = [HEADINGS, *(row.cells for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = [
            "  ".join(
                c.ljust(w) if i in (1, 2) else c.rjust(w)
                for i, (c, w) in enumerate(zip(line, widths, strict=True))
            )
            for line in lines
        ]
        return "\n".join([self.title, aligned[0], "-" * len(aligned[0]), *aligned[1:], *self._notes()])

    def _html_table(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(cell)}</{tag}>' for cell in cells)}</tr>"

        body = "".join(line(row.cells, "td") for row in self.rows)
        return f"<table><thead>{line(HEADINGS, 'th')}</thead><tbody>{body}</tbody></table>"

    def _repr_html_(self) -> str:
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self._notes())
        inner = f"<b>{html.escape(self.title)}</b>{self._html_table()}<ul>{notes}</ul>"
        return f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'

    def to_markdown(self, path: Path = None) -> str:
        """The table as Markdown. Each export returns its text, and writes it too if given a path."""

        def text(value: str) -> str:
            return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(" ".join(value.split()), quote=False))

        cells = [HEADINGS, ("---",) * len(HEADINGS), *(row.cells for row in self.rows)]
        lines = [f"| {' | '.join(map(text, line))} |" for line in cells]
        return write_text(
            path, "\n".join([*lines, "", *(f"- {text(n)}" for n in self._notes())]).rstrip() + "\n"
        )

    def to_csv(self, path: Path = None) -> str:
        """The table as CSV, with all digits."""
        return write_text(path, csv_text([[f.name for f in fields(Row)], *map(astuple, self.rows)]))

    def to_json(self, path: Path = None) -> str:
        """The table and the refusals as JSON. A number that is not finite becomes null."""
        content: dict[str, Any] = {"model": self.title, "results": list(map(asdict, self.rows))}
        return write_text(path, json.dumps(plain(content | {"refusals": self.refusals}), indent=2) + "\n")

    def to_latex(self, path: Path = None) -> str:
        """The table as a LaTeX tabular."""
        cells = [HEADINGS, *(row.cells for row in self.rows)]
        head, *body = (
            " & ".join("".join(_LATEX.get(c, c) for c in cell) for cell in line) + r" \\" for line in cells
        )
        lines = [
            r"\begin{tabular}{rllrrrlrr}",
            r"\hline",
            head,
            r"\hline",
            *body,
            r"\hline",
            r"\end{tabular}",
        ]
        return write_text(path, "\n".join(lines) + "\n")

    def to_html(self, path: Path = None) -> str:
        """A self-contained page that works offline: the model, the ranking, the findings and the plots."""
        from .page import page

        return write_text(path, page(self))

    def plot(self) -> Figure:
        """The trajectories overlaid, and each backend's best cost against time."""
        from .plots import plot_trajectories

        return plot_trajectories(self._plotted(), self.title, progress=True)

    def _plotted(self) -> dict[str, Solution]:
        """The successes; only if there is none, whatever the failures returned."""
        drawn = {name: s for name, s in self.solutions.items() if s.trajectory is not None}
        return {name: s for name, s in drawn.items() if s.success} or {
            f"{n} ({s.status})": s for n, s in drawn.items()
        }
