"""Comparisons on many models: their summary, and their performance profiles.

The profiles are those of Dolan and Moré, "Benchmarking optimization software with performance profiles"
(2002): the share of the models that each method solves within a factor of the fastest.
"""

from __future__ import annotations

import html
import json
import math
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, astuple, dataclass, fields
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from ocdsl.arrays import Array
from ocdsl.results.files import csv_text, write_text
from ocdsl.results.storage import plain

from .comparison import HEADINGS, LEAST_GAP, Comparison, Path, Row
from .tables import Table, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SOLVED_GAP = 0.01
"""The same share by which an "optimal" result may be improvable."""


@dataclass(frozen=True)
class Score:
    """One line of the summary: a backend's counts of models, and its medians over those that it solved."""

    backend: str
    accepted: int
    solved: int
    fastest: int
    median_gap: float
    median_seconds: float
    median_time_ratio: float


class Benchmark:
    """What `ocdsl.benchmark` returns.

    A backend has solved a model if the referee passes its result, and its cost is within 1% of the best.

    Attributes
    ----------
    comparisons
        By the model's label, what `ocdsl.compare` would return.
    """

    def __init__(self, comparisons: Mapping[str, Comparison], labels: Sequence[str]) -> None:
        self.comparisons, self._labels = dict(comparisons), list(labels)
        self.title = f"Benchmark on {len(comparisons)} model{'s' * (len(comparisons) != 1)}"
        self._rows = {name: comparison.rows for name, comparison in comparisons.items()}

    def _solved(self, label: str) -> list[tuple[Row, float]]:
        """A backend's rows for the models that it solved, each with its time over the fastest such time."""
        found = []
        for rows in self._rows.values():
            solved = [row for row in rows if row.ok and row.gap <= SOLVED_GAP]
            least = min((row.solve_seconds for row in solved), default=math.nan)
            found += [(row, row.solve_seconds / least) for row in solved if row.backend == label]
        return found

    @property
    def summary(self) -> list[Score]:
        """One line for each backend, with those that solved the most first."""
        scores = []
        for label in self._labels:
            solved = self._solved(label)
            accepted = sum(label in comparison.solutions for comparison in self.comparisons.values())
            figures = [(row.gap, row.solve_seconds, ratio) for row, ratio in solved] or [(math.nan,) * 3]
            medians = map(statistics.median, zip(*figures, strict=True))
            scores.append(Score(label, accepted, len(solved), sum(r == 1 for _, r in solved), *medians))
        return sorted(scores, key=lambda score: (-score.solved, -score.fastest))

    def _profiles(self) -> dict[str, dict[str, Array]]:
        """By measure and by backend, rows of (a value, the share of all models with at most that value)."""
        ratios = {label: [ratio for _, ratio in self._solved(label)] for label in self._labels}
        passed = [row for rows in self._rows.values() for row in rows if row.ok and math.isfinite(row.gap)]
        gaps = {
            label: [max(r.gap, LEAST_GAP) for r in passed if r.backend == label] for label in self._labels
        }

        def staircases(values: Mapping[str, list[float]], start: float) -> dict[str, Array]:
            end = 2 * max(
                value for each in values.values() for value in (5 * start, *each)
            )  # shows last steps
            places = {label: np.unique([start, *each, end]) for label, each in values.items()}
            return {
                label: np.column_stack(
                    [x, np.searchsorted(sorted(values[label]), x, "right") / len(self._rows)]
                )
                for label, x in places.items()
            }

        return {
            "time over the fastest": staircases(ratios, 1.0),
            "gap to the best": staircases(gaps, LEAST_GAP),
        }

    def _summary_table(self) -> Table:
        headings = ("backend", "accepted", "solved", "fastest", "median gap", "median s", "median time ratio")
        rows = [
            [number(cell, ".3g") if isinstance(cell, float) else str(cell) for cell in astuple(score)]
            for score in self.summary
        ]
        groups: Counter[tuple[str, str]] = Counter()
        for comparison in self.comparisons.values():
            ordered = (sorted(group, key=self._labels.index) for group in comparison._shared())
            groups.update({pair for group in ordered for pair in combinations(group, 2)})
        notes = [
            f"Not independent: {label} shared an algorithm with {', '.join(others)}."
            for label in self._labels
            if (others := [f"{b} on {groups[label, b]}" for b in self._labels if groups[label, b]])
        ]
        return Table(headings, rows, notes)

    def _results_table(self) -> Table:
        lines = []
        for name, comparison in self.comparisons.items():
            lines += [(name, *row.cells) for row in self._rows[name]]
            blank = ["-"] * (len(HEADINGS) - 3)
            lines += [(name, "-", label, "refused", *blank) for label in comparison.refusals]
        return Table(("model", *HEADINGS), lines)

    def __repr__(self) -> str:
        return f"{self.title}\n{self._results_table().text()}\n\n{self._summary_table().text()}"

    def _repr_html_(self) -> str:
        return f"<b>{html.escape(self.title)}</b>{self._summary_table().html()}{self._results_table().html()}"

    def to_markdown(self, path: Path = None) -> str:
        """The summary and every result as Markdown. Each export returns its text, and writes it if asked."""
        return write_text(path, f"{self._summary_table().markdown()}\n{self._results_table().markdown()}")

    def to_latex(self, path: Path = None) -> str:
        """The summary and every result, as two LaTeX tabulars."""
        return write_text(path, f"{self._summary_table().latex()}\n{self._results_table().latex()}")

    def to_csv(self, path: Path = None) -> str:
        """One line for each model and backend, refusals included, with all digits."""
        columns = [field.name for field in fields(Row)]
        lines: list[list[object]] = [["model", *columns]]
        for name, comparison in self.comparisons.items():
            refused = [
                {"backend": b, "status": "refused", "message": m} for b, m in comparison.refusals.items()
            ]
            lines += [[name, *map(row.get, columns)] for row in (*map(asdict, self._rows[name]), *refused)]
        return write_text(path, csv_text(lines))

    def to_json(self, path: Path = None) -> str:
        """The summary, and each model's comparison, as JSON."""
        models = [comparison._content() for comparison in self.comparisons.values()]
        return write_text(
            path, json.dumps(plain({"summary": self.summary, "models": models}), indent=2) + "\n"
        )

    def to_html(self, path: Path = None) -> str:
        """A self-contained page that works offline: the summary, the profiles and each model's ranking."""
        from .page import benchmark_page

        return write_text(path, benchmark_page(self))

    def plot(self) -> Figure:
        """The Dolan-Moré profile of solving time, and the like profile of the gap to the best."""
        from .plots import plot_profiles

        return plot_profiles(self._profiles())
