"""The reports: each is one HTML file that needs no network."""

from __future__ import annotations

import math
from collections.abc import Mapping
from html import escape, unescape
from importlib import resources
from string import Template
from typing import TYPE_CHECKING, Any
from xml.etree import ElementTree

from .plots import COLOURS, GAP_AXES, curve, panels
from .tables import trace_table

if TYPE_CHECKING:
    from ocdsl.arrays import Array
    from ocdsl.language.model import DeclaredModel
    from ocdsl.results.solution import Solution

    from .benchmark import Benchmark
    from .comparison import Comparison

_RANKING = (
    "The referee replays each control with its own integrator. Results that keep every constraint come "
    "first, by its cost. The gap is the share by which that cost is worse than the first one."
)
_SOLVED = (
    "A model counts as solved if the referee passes the result, and its cost is within 1% of the best. "
    "Times leave out compiling."
)
_USAGE = "Click a name to hide its curves. Drag to zoom; double-click to go back."
_TOOLBAR = {"displaylogo": False, "modeBarButtons": [["toImage", "zoom2d", "pan2d", "resetScale2d"]]}
_DASHES = ("solid", "dash", "dashdot", "dot")
_LOG_AXIS = {"type": "log", "exponentformat": "power"}


def comparison_page(comparison: Comparison) -> str:
    findings = "".join(
        f'<dt class="{"good" if s.success and s.check.ok else "bad"}">{escape(name)}</dt>'
        f"<dd>{escape(s.message)}<br><em>Referee:</em> {escape(s.check.message)}"
        + f"<details><summary>What ran</summary>{trace_table(s.trace).html()}</details>" * bool(s.trace)
        + "</dd>"
        for name, s in comparison.solutions.items()
    )
    refusals = "".join(
        f"<dt>{escape(name)}</dt><dd>{escape(why)}</dd>" for name, why in comparison.refusals.items()
    )
    sections = {
        "Model": _typeset(comparison._model) if comparison._model else "",
        "Ranking": f'{comparison._table(findings=False).html()}<p class="note">{_RANKING}</p>',
        "Trajectories": _trajectories(comparison._plotted(), comparison._gap_curves()),
        "Findings": findings and f"<dl>{findings}</dl>",
        "Refusals": refusals and f"<dl>{refusals}</dl>",
    }
    return _page(comparison.title, sections)


def benchmark_page(benchmark: Benchmark) -> str:
    models = "".join(f"<h3>{escape(n)}</h3>{c._table().html()}" for n, c in benchmark.comparisons.items())
    sections = {
        "Summary": f'{benchmark._summary_table().html()}<p class="note">{_SOLVED}</p>',
        "Performance profiles": _profiles(benchmark._profiles()),
        "Models": f'<p class="note">{_RANKING}</p>{models}',
    }
    return _page(benchmark.title, sections)


def _page(title: str, sections: Mapping[str, str]) -> str:
    body = "\n".join(
        f"<section><h2>{name}</h2>{inner}</section>" for name, inner in sections.items() if inner
    )
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return Template(template).substitute(title=escape(title), body=body)


def _typeset(model: DeclaredModel) -> str:
    """The model as MathML, which browsers draw with no script and no font to fetch."""
    from latex2mathml.converter import convert_to_element

    from ocdsl.symbolic.latex import latex_lines

    return (
        f'<div class="wide">{"".join(_mathml(convert_to_element(line)) for line in latex_lines(model))}</div>'
    )


def _mathml(root: ElementTree.Element) -> str:
    # The converter leaves entities in its text, and its own writer does not escape the rest.
    for element in root.iter():
        element.text = element.text and unescape(element.text)
        element.attrib.pop("href", None)
    root.attrib = {"displaystyle": "true"}
    return f"<div class='formula'>{ElementTree.tostring(root, encoding='unicode', method='html')}</div>"


def _trajectories(solutions: Mapping[str, Solution], gaps: Mapping[str, Array]) -> str:
    if not solutions:
        return ""
    layout = panels(next(iter(solutions.values())).names)
    figure, places = _grid(len(layout) + bool(gaps))
    for index, (name, solution) in enumerate(solutions.items()):
        for panel, place in zip(layout, places, strict=False):
            t, values, stepped = curve(solution, panel)
            for column, y in enumerate(values.T):
                first = panel is layout[0] and column == 0
                figure.add_scatter(x=t, y=y, **_style(index, name, stepped, first), **place)
        if name in gaps:
            style = _style(index, name, True, False) | {"mode": "lines+markers"}
            figure.add_scatter(x=gaps[name][:, 0], y=gaps[name][:, 1], **style, **places[-1])
    for panel, place in zip(layout, places, strict=False):
        figure.update_xaxes(title="t", **place).update_yaxes(title=_label(panel.title), **place)
    if gaps:
        figure.update_xaxes(title=GAP_AXES[0], **_LOG_AXIS, **places[-1])
        figure.update_yaxes(title=GAP_AXES[1], **_LOG_AXIS, **places[-1])
    return _drawing(figure)


def _profiles(profiles: Mapping[str, Mapping[str, Array]]) -> str:
    figure, places = _grid(len(profiles))
    for place, (measure, curves) in zip(places, profiles.items(), strict=True):
        for index, (name, points) in enumerate(curves.items()):
            style = _style(index, name, True, place is places[0])
            figure.add_scatter(x=points[:, 0], y=points[:, 1], **style, **place)
        figure.update_xaxes(title=measure, **_LOG_AXIS, **place)
    return _drawing(figure.update_yaxes(title="share of the models", range=[-0.03, 1.03]))


def _label(text: str) -> str:
    return escape(text, quote=False)  # Plotly reads tags in its labels


def _style(index: int, name: str, stepped: bool, in_legend: bool) -> dict[str, Any]:
    line = {"color": COLOURS[index % len(COLOURS)], "dash": _DASHES[index % len(_DASHES)], "width": 2}
    group = {"name": _label(name), "legendgroup": str(index), "showlegend": in_legend}
    return {"mode": "lines", "line": line | {"shape": "hv" if stepped else "linear"}, **group}


def _grid(count: int) -> tuple[Any, list[dict[str, int]]]:
    """A figure with two columns of panels, and the place of each."""
    from plotly.subplots import make_subplots

    rows = math.ceil(count / 2)
    figure = make_subplots(rows, 2, horizontal_spacing=0.1, vertical_spacing=0.28 / rows)
    figure.update_layout(
        template="plotly_white",
        height=90 + 290 * rows,
        margin={"l": 60, "r": 20, "t": 60, "b": 50},
        legend={"orientation": "h", "yanchor": "bottom", "y": 1.03},
        showlegend=True,
        hovermode="closest",
    )
    return figure, [{"row": i // 2 + 1, "col": i % 2 + 1} for i in range(count)]


def _drawing(figure: Any) -> str:
    drawing = figure.to_html(full_html=False, include_plotlyjs=True, div_id="plots", config=_TOOLBAR)
    return f'<p class="note">{_USAGE}</p>{drawing}'
