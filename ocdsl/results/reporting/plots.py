"""Matplotlib figures of trajectories and of the cost's progress."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import ADDED
from ocdsl.errors import Error
from ocdsl.results.files import replacing
from ocdsl.results.record import Names, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ocdsl.results.solution import Solution

# Okabe and Ito's palette for colour-blind readers, without its yellow, and four more. Dashes differ too.
COLOURS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"),
    *("#7a1fa2", "#999933", "#8c2d04", "#999999"),
)
GAP_AXES = ("seconds of solving", "gap to the best")
_DASHES = ("-", "--", "-.", ":")
_MOST_POINTS = 4000
_MOST_PANELS = 12
_MOST_CURVES = 12


@dataclass(frozen=True)
class Panel:
    """One set of axes: some columns of the states or of the controls."""

    title: str
    is_control: bool
    columns: tuple[int, ...]


def panels(names: Names) -> list[Panel]:
    """One panel for each entry; in a large model one for each variable, with a sample of its entries."""
    declared = [b for b in (*names.states, *names.controls) if not b.name.startswith(ADDED)]
    separate = sum(block.size for block in declared) <= _MOST_PANELS
    found = []
    for layout, is_control in ((names.states, False), (names.controls, True)):
        for block in [block for block in layout if block in declared][: 2 * _MOST_PANELS]:
            columns = range(block.start, block.start + block.size)
            if separate:
                found += [Panel(layout.labels[i], is_control, (i,)) for i in columns]
            else:
                shown = tuple(columns[:: math.ceil(block.size / _MOST_CURVES)])
                note = f" ({len(shown)} of {block.size} entries)" * (len(shown) < block.size)
                found.append(Panel(block.name + note, is_control, shown))
    return found


def curve(record: Record, panel: Panel) -> tuple[Array, Array, bool]:
    """The times and values to draw, and whether to draw them as steps."""
    t, values = record.t, record._rows("u" if panel.is_control else "x")[:, panel.columns]
    if len(t) > _MOST_POINTS:  # keep each stretch's extremes, so that a spike stays visible
        stride = math.ceil(2 * len(t) / _MOST_POINTS)
        stretches = values[: len(t) // stride * stride, 0].reshape(-1, stride)
        offsets = stride * np.arange(len(stretches))
        rows = np.unique([0, *(offsets + stretches.argmin(1)), *(offsets + stretches.argmax(1)), len(t) - 1])
        return t[rows], values[rows], False
    return t, values, panel.is_control and not record._path.collocated


def _figure(count: int, title: str) -> tuple[Figure, list[Any]]:
    import matplotlib.pyplot as plt

    columns = 1 if count <= 3 else 2 if count <= 6 else 3
    rows = math.ceil(count / columns)
    size = (max(7.0, 4.2 * columns), max(4.0, 0.7 + 2.1 * rows))
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    figure.suptitle(title, parse_math=False)
    for axes in grid.flat[count:]:
        axes.remove()
    for axes in grid.flat[:count]:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    return figure, list(grid.flat[:count])


def _style(index: int) -> dict[str, Any]:
    return {
        "color": COLOURS[index % len(COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "linewidth": 1.5,
    }


def plot_trajectories(
    records: Mapping[str, Record],
    title: str,
    knots: Sequence[float] = (),
    gaps: Mapping[str, Array] | None = None,
) -> Figure:
    """Overlaid trajectories. One more panel shows any `gaps`, which are rows of (seconds, gap) by label."""
    drawn = {label: record for label, record in records.items() if record.trajectory is not None}
    if not drawn:
        raise Error("There is no trajectory to plot. The solution's message says why.")
    layout = panels(next(iter(drawn.values())).names)
    figure, axes_list = _figure(len(layout) + bool(gaps), title)
    for axes, panel in zip(axes_list, layout, strict=False):
        for index, record in enumerate(drawn.values()):
            t, values, stepped = curve(record, panel)
            style = _style(index) if len(drawn) > 1 or len(panel.columns) == 1 else {}
            style |= {"color": COLOURS[1]} if len(drawn) == 1 and panel.is_control and style else {}
            axes.plot(t, values, drawstyle="steps-post" if stepped else "default", **style)
            for time in {*knots, *(arc.t[0] for arc in record._path.arcs[1:] if len(drawn) == 1)}:
                axes.axvline(time, color="0.5", linestyle=":", linewidth=1)
                if not panel.is_control and time in knots:
                    row = np.abs(t - time).argmin()
                    axes.plot(np.full(values.shape[1], t[row]), values[row], "o", color="k", markersize=4)
        axes.set_ylabel(panel.title, parse_math=False)
        axes.set_xlabel("t")
    if gaps:
        for index, label in enumerate(drawn):
            _draw_history(axes_list[-1], gaps.get(label), _style(index))
        axes_list[-1].set(xlabel=GAP_AXES[0], ylabel=GAP_AXES[1], yscale="log")
        _log_x(axes_list[-1])
    if len(drawn) > 1:
        _legend(figure, axes_list[0].lines[:: len(layout[0].columns)], list(drawn))
    return figure


def plot_profiles(profiles: Mapping[str, Mapping[str, Array]]) -> Figure:
    """One panel for each measure, with a staircase of (measure, share of the models) for each label."""
    figure, axes_list = _figure(len(profiles), "Performance profiles")
    figure.set_figheight(6.5)
    for axes, (measure, curves) in zip(axes_list, profiles.items(), strict=True):
        for index, points in enumerate(curves.values()):
            axes.plot(*points.T, drawstyle="steps-post", **_style(index))
        axes.set(xlabel=measure, ylabel="share of the models", ylim=(-0.03, 1.03))
        _log_x(axes)
    _legend(figure, axes.lines, list(curves))
    return figure


def _log_x(axes: Any) -> None:
    """Matplotlib's own labels overlap on a range of one or two decades."""
    from matplotlib import ticker

    axes.set_xscale("log")
    low, high = axes.get_xlim()
    if 4 < high / low < 300:
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    elif high / low <= 4:
        axes.set_xscale("linear")


def _legend(figure: Figure, lines: Sequence[Any], labels: list[str]) -> None:
    columns = max(1, min(len(labels), int(11 * figure.get_figwidth()) // (8 + max(map(len, labels)))))
    legend = figure.legend(lines, labels, loc="outside lower center", ncols=columns, frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)


def _draw_history(axes: Any, history: Array | None, style: dict[str, Any]) -> None:
    if history is not None and len(history):
        axes.plot(*history.T, drawstyle="steps-post", marker="o", markevery=[-1], markersize=5, **style)


def plot_history(solution: Solution) -> Figure:
    """The best feasible cost against the method's own measure of work, or else against time."""
    measures = {"history_nodes": "nodes", "history_evaluations": "evaluations", "history": "seconds"}
    key = next((key for key in measures if len(solution.stats.get(key, ()))), None)
    if key is None:
        raise Error("This solve found no feasible cost, so it has no history to plot.")
    figure, (axes,) = _figure(1, f"{solution.names.model}: {solution.backend}")
    history = solution.stats[key]
    _draw_history(axes, history, _style(0))
    wide = history[0, 0] > 0 and history[-1, 0] > 100 * history[0, 0]
    axes.set(xlabel=measures[key], ylabel="best cost", xscale="log" if wide else "linear")
    return figure


def save_figure(figure: Figure, path: str | PathLike[str]) -> None:
    kind = Path(path).suffix.lstrip(".").lower() or "png"
    if kind not in figure.canvas.get_supported_filetypes():
        raise Error(f"Cannot draw {path}: end the name with .png, .svg or .pdf.")
    with replacing(path) as stream:
        figure.savefig(stream, format=kind, dpi=110)
