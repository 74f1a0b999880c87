"""Run every backend on every library model with no options, and write docs/coverage.md.

Results are kept in build/coverage, so a second run solves only what is missing. Delete that folder after a
change to a backend. With names as arguments it runs only those models, and prints the page.
"""

import math
import sys
from pathlib import Path

import ocdsl as oc
from ocdsl import registry
from ocdsl.compiler.analysis.structure import structure
from ocdsl.results.reporting.benchmark import SOLVED_GAP

ROOT = Path(__file__).parents[1]
TIME_LIMIT = 60
GENERALISTS = ("splitting", "nomad", "planning", "hjb")
KNOWN = {
    "brachistochrone": math.sqrt(math.pi / 32.174),
    "bryson_denham": 4.0,
    "delayed": 3.108122,
    "double_integrator": 2.40331216,
    "fishing": 1.34408,
    "goddard": 18550.872,
    "hypersensitive": 6.724114,
    "jacobson_lele": 0.1698205,
    "minimum_time": 2.0,
    "orbit_raising": 1.5252777,
    "pendulum_dae": 12.873885,
    "reactor": 0.133096,
    "reentry": math.radians(34.1412),
    "steering": 0.687630,
}
"""Optima in continuous time: closed forms, published, or from programs that share nothing with ocdsl."""

PAGE = """# Which backend solves which model

Every backend on every [library model](gallery.md), with no options but a time limit of {limit} s. The table
comes from `python docs/make_coverage.py`.

Among the {models} smooth finite-horizon models of up to four states, marked ●, the first four backends are
within 1% of the best known cost, with the referee's agreement, in
**{solved} of {cells} cells ({share:.0%})**: {each}.

A number is the gap in the referee's cost to the best known, and is bold over 1%. The best known cost is a
published or independently computed one; where it is marked †, it is the best of that line. *Rejected* is a
success that the referee does not pass, and a dash is a refusal, whose reason `ocdsl explain MODEL` gives.

**The cells are not independent.** A mark * says that IPOPT ran too, as a pilot, a polish or a repair;
`casadi` and `pyomo` always run it. {alone} of those {solved} cells did without it. To judge a paper's
method alone, [compare](comparing.md) with `pure=True`.

{table}
"""


def in_class(model):
    problem = model.compile()
    found = structure(problem)
    return found.smooth and not found.finite_controls and not problem.infinite and problem.nx <= 4


def cell(solution, best):
    """Its text, and whether it is within 1% of the best with the referee's agreement."""
    if solution is None:
        return "–", False
    if not (solution.success and solution.check.ok):
        return "*rejected*" if solution.success else f"*{solution.status}*", False
    gap = solution.names.sign * (solution.check.cost - best) / (abs(best) or 1)
    close = abs(gap) <= SOLVED_GAP  # to beat a known optimum by more is an error too
    text = "0" if abs(gap) < 1e-6 else f"{gap:.0e}".replace("e-0", "e-") if close else f"**{gap:.1%}**"
    return text + " \\*" * (
        "IPOPT" in solution.algorithm and solution.backend not in ("casadi", "pyomo")
    ), close


def main(names):
    models = {name: oc.models.load(name) for name in names or oc.models.names()}
    backends = sorted(registry.names(), key=lambda name: name not in GENERALISTS)
    (folder := ROOT / "build" / "coverage").mkdir(parents=True, exist_ok=True)
    result = oc.benchmark(models, backends, time_limit=TIME_LIMIT, out=folder, show=False)
    result.to_html(folder / "page.html")
    lines = [["Model", "Best known", *(f"`{name}`" for name in backends)], ["---"] * (2 + len(backends))]
    counted = [name for name, model in models.items() if in_class(model)]
    solved, alone = dict.fromkeys(GENERALISTS, 0), 0
    for name, comparison in result.comparisons.items():
        passed = [row.referee_cost for row in comparison.rows if row.ok]
        best = KNOWN.get(name, passed[0] if passed else math.nan)
        cells = {backend: cell(comparison.solutions.get(backend), best) for backend in backends}
        heads = [f"`{name}`" + " ●" * (name in counted), f"{best:.6g}" + " †" * (name not in KNOWN)]
        lines.append([*heads, *(text for text, _ in cells.values())])
        for backend in GENERALISTS:
            if name in counted and cells[backend][1]:
                solved[backend] += 1
                alone += "IPOPT" not in comparison.solutions[backend].algorithm
    total = len(counted) * len(GENERALISTS)
    page = PAGE.format(
        limit=TIME_LIMIT,
        models=len(counted),
        solved=sum(solved.values()),
        cells=total,
        share=sum(solved.values()) / max(total, 1),
        each=", ".join(f"`{name}` {count}" for name, count in solved.items()),
        alone=alone,
        table="\n".join(f"| {' | '.join(line)} |" for line in lines),
    )
    print(page)
    if not names:
        (ROOT / "docs" / "coverage.md").write_text(page, encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1:])
