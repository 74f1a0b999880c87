"""The paper's comparison at equal processor time: hybrid, NOMAD over the controls, and a smoothed NLP.

It prints the table of docs/backends/nomad.md, and draws docs/images/nomad_comparison.png.
"""

from __future__ import annotations

from pathlib import Path

from common import table
from matplotlib.figure import Figure
from nomad_common import CASES, processor_time

import ocdsl as oc

SECONDS = 15.0
METHODS = {
    "hybrid": ("#0072b2", "-", {"backend": "nomad", "workers": 1}),
    "direct": ("#d55e00", "--", {"backend": "nomad", "method": "direct", "budget": 10**9}),
    "smoothed": ("#009e73", ":", {"backend": "casadi", "smoothing": 75}),
}
AXES = {"oscillator": ("t", "x")}
PICTURE = Path(__file__).parents[1] / "docs" / "images" / "nomad_comparison.png"


def main() -> None:
    figure, rows = Figure(figsize=(12, 5.6), layout="constrained"), []
    for case, (paths, costs) in zip(CASES, figure.subplots(2, 4).T, strict=True):
        row, names = [case.name, f"{case.best_known:.5f}"], AXES.get(case.name, ("x", "y"))
        for method, (colour, dashes, options) in METHODS.items():
            with processor_time():
                sol = oc.models.load(case.name).solve(time_limit=SECONDS, **case.mesh, **options)
            row.append(f"{sol.cost:.5f}" if sol.success else "no feasible path")
            style = {"color": colour, "linestyle": dashes, "linewidth": 1.5}
            if sol.trajectory is not None:
                across, up = (sol.t if name == "t" else sol[name] for name in names)
                paths.plot(across, up, label=method, marker="o", markevery=[-1], **style)
            if sol.success:
                seconds, cost = sol.stats["history"].T
                costs.step([*seconds, max(SECONDS, seconds[-1])], [*cost, cost[-1]], where="post", **style)
        costs.axhline(case.best_known, color="grey", linewidth=0.6, label="best known", zorder=0)
        paths.set(title=case.name, xlabel=names[0], ylabel=names[1])
        costs.set(xlabel="processor seconds", ylabel="best feasible cost", xlim=(0, SECONDS))
        rows.append(row)
    handles = [*figure.axes[0].get_legend_handles_labels()[0], *figure.axes[4].get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    PICTURE.parent.mkdir(exist_ok=True)
    figure.savefig(PICTURE, dpi=85)
    table(["Model", "Best known", *METHODS], rows)


if __name__ == "__main__":
    main()
