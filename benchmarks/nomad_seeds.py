"""How often the hybrid method finds the best plateau: ten seeds, no guess, no knots, default options.

A run counts if its cost and the referee's are both at most 5e-3 above the best known. It takes some minutes.
"""

from __future__ import annotations

from common import table
from nomad_common import CASES

import ocdsl as oc

SEEDS = range(10)


def main() -> None:
    rows = []
    for case in CASES:
        model = oc.models.load(case.name)
        runs = [model.solve("nomad", seed=seed, **case.mesh) for seed in SEEDS]
        good = [sol.success and sol.check.ok and max(sol.cost, sol.check.cost) <= case.target for sol in runs]
        costs = [f"{cost:.6f}" for cost in (case.best_known, *sorted(sol.cost for sol in runs))]
        rows.append([case.name, f"{sum(good)} of {len(runs)}", costs[0], costs[1], costs[-1]])
    table(["Model", "Reached", "Best known", "Lowest", "Highest"], rows)


if __name__ == "__main__":
    main()
