"""The report: one HTML file that needs no network."""

from __future__ import annotations

import math
from collections.abc import Mapping
from html import escape, unescape
from importlib import resources
from string import Template
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from .plots import COLOURS, curve, panels

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel
    from ocdsl.results.solution import Solution

    from .comparison import Comparison

_RANKING = (
    "The referee replays each control with its own integrator. Results that keep every constraint come "
    "first, by its cost."
)
_USAGE = "Click a name to hide its curves. Drag to zoom; double-click to go back."
_TOOLBAR = {"displaylogo": False, "modeBarButtons": [["toImage", "zoom2d", "pan2d", "resetScale2d"]]}
_DASHES = ("solid", "dash", "dashdot", "dot")


def page(comparison: Comparison) -> str:
    findings = "".join(
        f'<dt class="{"good" if s.success and s.check.ok else "bad"}">{escape(name)}</dt>'
        f"<dd>{escape(s.message)}<br><em>Referee:</em> {escape(s.check.message)}</dd>"
        for name, s in comparison.solutions.items()
    )
    refusals = "".join(
        f"<dt>{escape(name)}</dt><dd>{escape(why)}</dd>" for name, why in comparison.refusals.items()
    )
    sections = {
        "Model": _typeset(comparison._model) if comparison._model else "",
        "Ranking": f'<div class="wide">{comparison._html_table()}</div><p class="note">{_RANKING}</p>',
        "Trajectories": _plots(comparison._plotted()),
        "Findings": findings and f"<dl>{findings}</dl>",
        "Refusals": refusals and f"<dl>{refusals}</dl>",
    }
    body = "\n".join(
        f"<section><h2>{title}</h2>{inner}</section>" for title, inner in sections.items() if inner
    )
    template = resources.files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    return Template(template).substitute(title=escape(comparison.title), body=body)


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


def _plots(solutions: Mapping[str, Solution]) -> str:
    if not solutions:
        return ""
    from plotly.graph_objects import Scatter
    from plotly.subplots import make_subplots

    def text(label: str) -> str:
        return escape(label, quote=False)  # Plotly reads tags in its labels

    layout = panels(next(iter(solutions.values())).names)
    rows = math.ceil((len(layout) + 1) / 2)
    figure = make_subplots(rows, 2, horizontal_spacing=0.1, vertical_spacing=0.28 / rows)
    places = [{"row": i // 2 + 1, "col": i % 2 + 1} for i in range(len(layout) + 1)]
    for index, (name, solution) in enumerate(solutions.items()):
        line = {"color": COLOURS[index % len(COLOURS)], "dash": _DASHES[index % len(_DASHES)], "width": 2}
        group = {"name": text(name), "legendgroup": str(index)}
        for panel, place in zip(layout, places, strict=False):
            t, values, stepped = curve(solution, panel)
            for column in range(values.shape[1]):
                shape = {"shape": "hv" if stepped else "linear"}
                first = panel is layout[0] and column == 0
                trace = Scatter(
                    x=t, y=values[:, column], mode="lines", line=line | shape, showlegend=first, **group
                )
                figure.add_trace(trace, **place)
        if len(history := solution.stats.get("history", ())):
            seconds, costs = history.T
            style = {"mode": "lines+markers", "line": line | {"shape": "hv"}, "showlegend": False}
            figure.add_trace(Scatter(x=seconds, y=costs, **style, **group), **places[-1])
    for panel, place in zip(layout, places, strict=False):
        figure.update_xaxes(title="t", **place).update_yaxes(title=text(panel.title), **place)
    figure.update_xaxes(title="seconds of solving", type="log", **places[-1]).update_yaxes(
        title="best cost", **places[-1]
    )
    figure.update_layout(
        template="plotly_white",
        height=90 + 290 * rows,
        margin={"l": 60, "r": 20, "t": 60, "b": 50},
        legend={"orientation": "h", "yanchor": "bottom", "y": 1.03},
        showlegend=True,
        hovermode="closest",
    )
    drawing = figure.to_html(full_html=False, include_plotlyjs=True, div_id="plots", config=_TOOLBAR)
    return f'<p class="note">{_USAGE}</p>{drawing}'
