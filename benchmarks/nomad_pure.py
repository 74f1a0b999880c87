"""How often the paper's method alone reaches the best plateau: ten seeds, two minutes of processor time each.

It runs with ``pure=True`` and no guess, on the paper's mesh. A run ends once it has reached the plateau, and
counts if the referee's replay lies on it too. Give the names of models to run only those.
"""

from __future__ import annotations

import statistics
import sys
from unittest import mock

from common import table
from nomad_common import CASES, Case, processor_time

import ocdsl as oc
from ocdsl.backends.nomad.mads.search import KnotSearch

SEEDS, SECONDS = range(10), 120.0
KNOTS = {"lotka_volterra": [30.0]}  # the paper's remedy for segments on which IPOPT fails


def run(case: Case, seed: int) -> tuple[bool, float, int]:
    """Whether it reached the best plateau, and after how many seconds and evaluations."""
    spent = KnotSearch.spent.fget

    def done(search: KnotSearch) -> bool:
        return spent(search) or search.blackbox.best.rank < (0.0, case.next_plateau)

    options = {"seed": seed, "knots": KNOTS.get(case.name, ()), "workers": 1, **case.mesh}
    with processor_time(), mock.patch.object(KnotSearch, "spent", property(done)):
        sol = oc.models.load(case.name).solve("nomad", pure=True, time_limit=SECONDS, **options)
    reached = sol.success and sol.check.ok and max(sol.cost, sol.check.cost) < case.next_plateau
    return reached, sum(part.seconds for part in sol.trace), sol.stats["evaluations"]


def main() -> None:
    rows = []
    for case in CASES:
        if case.name in sys.argv[1:] or not sys.argv[1:]:
            reached, seconds, evaluations = zip(*(run(case, seed) for seed in SEEDS), strict=True)
            counts = f"{sum(reached)} of {len(SEEDS)}"
            rows.append(
                [case.name, counts, statistics.median(seconds), max(seconds), statistics.median(evaluations)]
            )
    table(["Model", "Reached", "Median s", "Longest s", "Median evaluations"], rows)


if __name__ == "__main__":
    main()
