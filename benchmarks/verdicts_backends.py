"""Every backend on every case of tests/verdicts/test_cases.py. Arguments name the backends to run.

A verdict is wrong if it is `optimal` more than 1% from the truth, a success on an infeasible case, or
`infeasible` or `unbounded` where that is not so.
"""

import runpy
import sys
from collections import Counter
from pathlib import Path

from common import table

import ocdsl as oc
from ocdsl import registry

CASES = runpy.run_path(str(Path(__file__).parents[1] / "tests/verdicts/test_cases.py"))["CASES"]


def grade(sol: oc.Solution, truth: float | str) -> str:
    if sol.status in ("infeasible", "unbounded"):
        return "right" if sol.status == truth else "wrong"
    if sol.success and truth == "infeasible":
        return "wrong"
    if sol.success and not isinstance(truth, str) and abs(sol.cost / truth - 1) <= 0.01:
        return "right"
    return "wrong" if sol.status == "optimal" else "undecided"


if __name__ == "__main__":
    kinds, rows = ("right", "undecided", "refused", "wrong"), []
    for backend in sys.argv[1:] or registry.names():
        counts = Counter[str]()
        for case in CASES:
            m, truth = case()
            try:
                sol = m.solve(backend, time_limit=30)
            except oc.UnsupportedError:
                counts["refused"] += 1
                continue
            counts[verdict := grade(sol, truth)] += 1
            if verdict != "right":
                print(f"{verdict}: {backend}, {case.__name__}: {sol.status}, {sol.cost:.6g} for {truth}")
        rows.append([backend, *(counts[kind] for kind in kinds)])
    table(["backend", *kinds], rows)
    sys.exit(any(row[-1] for row in rows))
