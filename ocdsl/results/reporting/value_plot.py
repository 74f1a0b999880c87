"""The picture of a feedback law: contours of the value, the policy, and trajectories on top."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Layout
from ocdsl.errors import ModelError, unknown
from ocdsl.results.record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from ocdsl.results.solution import Solution

_SAMPLES = 81
_MOST_SLICES, _MOST_CONTROLS = 8, 4


def plot_value(
    solution: Solution,
    *,
    axes: Sequence[Any] | None = None,
    at: Mapping[Any, Any] | None = None,
    t: float = 0.0,
    trajectories: Sequence[Record] | Record = (),
) -> Figure:
    """The value and each control over one or two states, with a row of panels for each slice.

    Parameters
    ----------
    axes
        The one or two states to draw, such as ``("s", "v")`` or ``("x[0]", "x[2]")``. By default, the first.
    at
        The values of the other states. A list gives one slice for each entry. By default they are at the
        start, and a third state has two more slices.
    t
        The time, for a finite horizon.
    trajectories
        Solutions or simulations to draw, besides the solution's own path.
    """
    from matplotlib import pyplot

    names, records = (
        solution.names,
        [trajectories] if isinstance(trajectories, Record) else list(trajectories),
    )
    paths = [
        _states(record, names.states) for record in ([solution] if solution.trajectory else []) + records
    ]
    lower, upper = _box(solution, paths)
    shown = _shown(names.states, axes)
    centre = paths[0][0] if paths else (lower + upper) / 2
    slices = _slices(names.states, shown, at, np.clip(centre, lower, upper), lower, upper)
    lines = [np.linspace(lower[i], upper[i], _SAMPLES if len(shown) == 2 else 5 * _SAMPLES) for i in shown]
    mesh = np.meshgrid(*lines)

    titles = ["value", *names.controls.labels[:_MOST_CONTROLS]]
    size = 4.0 * len(titles), 3.2 * len(slices) + 0.3
    figure, panels = pyplot.subplots(
        len(slices), len(titles), figsize=size, squeeze=False, layout="constrained"
    )
    figure.suptitle(f"{names.model}: value and policy" + (f" at t = {t:g}" if t else ""), parse_math=False)
    for row, point in zip(panels, slices, strict=True):
        points = np.tile(point, (mesh[0].size, 1))
        points[:, shown] = np.column_stack([coordinate.ravel() for coordinate in mesh])
        values = solution.value(points, t)
        # Where the value is infinite no control helps, so the policy is left blank too.
        fields = np.where(np.isfinite(values), [values, *solution.policy(points, t).T], np.nan)
        rest = [f"{label} = {point[i]:.3g}" for i, label in enumerate(names.states.labels) if i not in shown]
        for panel, title, field in zip(row, titles, fields, strict=False):
            if len(shown) == 1:
                _draw_curve(panel, lines[0], field, [path[:, shown[0]] for path in paths])
            else:
                _draw_map(
                    panel, mesh, field.reshape(mesh[0].shape), panel is row[0], [p[:, shown] for p in paths]
                )
                panel.set_ylabel(names.states.labels[shown[1]], parse_math=False)
            panel.set_xlabel(names.states.labels[shown[0]], parse_math=False)
            panel.set_title(", ".join([title, *rest]), parse_math=False, fontsize="medium")
    return figure


def _draw_curve(panel: Axes, x: Array, field: Array, paths: list[Array]) -> None:
    panel.plot(x, field, color="C0")
    for number, path in enumerate(paths):
        heights = np.interp(path, x, field)
        panel.plot(path, heights, ".", color=f"C{number + 1}", markersize=3)
        panel.plot(path[0], heights[0], "o", color=f"C{number + 1}")
    panel.set_xlim(x[0], x[-1])
    panel.grid(alpha=0.3)


def _draw_map(panel: Axes, mesh: Sequence[Array], field: Array, is_value: bool, paths: list[Array]) -> None:
    from matplotlib.colors import BoundaryNorm

    panel.set_facecolor("0.65")
    finite = field[np.isfinite(field)]
    if is_value and finite.size and np.ptp(finite) > 0:
        # Equal shares of the area between levels, so that a steep edge does not flatten the rest.
        levels = np.unique([finite.min(), *np.quantile(finite, np.linspace(0, 1, 15) ** 1.5), finite.max()])
        image: Any = panel.contourf(*mesh, field, levels, cmap="viridis", norm=BoundaryNorm(levels, 256))
        panel.contour(*mesh, field, levels[1:-1], colors="white", linewidths=0.4)
    else:
        image = panel.pcolormesh(*mesh, field, cmap="RdBu_r", shading="nearest", rasterized=True)
    panel.figure.colorbar(image, ax=panel, format="%.3g")
    for number, path in enumerate(paths):
        colour = f"C{number}" if number else "black"
        panel.plot(*path.T, color="white", linewidth=2.8)
        panel.plot(*path.T, color=colour, linewidth=1.4, marker="o", markevery=[0], markeredgecolor="white")
    panel.set(xlim=(mesh[0].min(), mesh[0].max()), ylim=(mesh[1].min(), mesh[1].max()))


def _states(record: Record, states: Layout) -> Array:
    if not isinstance(record, Record) or record.trajectory is None or record.names.states != states:
        raise ModelError(f"trajectories takes solutions and simulations of the same states, not {record!r}.")
    return np.vstack([arc.x for arc in record.trajectory.arcs])


def _box(solution: Solution, paths: list[Array]) -> tuple[Array, Array]:
    """The law's domain, or for a law without one, the surroundings of the paths."""
    feedback = solution.candidate.feedback
    if feedback is not None and feedback.domain is not None:
        return feedback.domain
    if not paths:
        raise ModelError(
            "The feedback law has no domain to draw. Give trajectories, to show their surroundings."
        )
    lower, upper = np.vstack(paths).min(axis=0), np.vstack(paths).max(axis=0)
    margin = np.where(upper > lower, 0.1 * (upper - lower), 0.1)
    return lower - margin, upper + margin


def _entries(states: Layout, key: Any) -> list[int]:
    name = key if isinstance(key, str) else getattr(key, "name", None) or str(key)
    if name in states:
        return list(range(states.size))[states[name].slice]
    if name in states.labels:
        return [states.labels.index(name)]
    raise unknown("state", name, states.labels)


def _shown(states: Layout, axes: Any) -> list[int]:
    if axes is None:
        return list(range(min(2, states.size)))
    shown = [i for key in (axes if isinstance(axes, list | tuple) else [axes]) for i in _entries(states, key)]
    if len(shown) not in (1, 2) or len(set(shown)) < len(shown):
        raise ModelError(f"axes takes one state or two different ones, from {', '.join(states.labels[:12])}.")
    return shown


def _slices(
    states: Layout, shown: list[int], at: Mapping[Any, Any] | None, centre: Array, lower: Array, upper: Array
) -> list[Array]:
    """A whole state for each slice. Its entries on the shown axes do not matter."""
    choices = [[value] for value in centre]
    if at is None and states.size == 3 and len(shown) == 2:
        (third,) = set(range(3)) - set(shown)
        choices[third] = [
            (lower[third] + centre[third]) / 2,
            centre[third],
            (centre[third] + upper[third]) / 2,
        ]
    for key, given in (at or {}).items():
        entries = _entries(states, key)
        try:
            values = np.asarray(given, dtype=float).reshape(len(entries), -1)
        except (TypeError, ValueError):
            raise ModelError(f"at[{key!r}] must be a number or a list of numbers, not {given!r}.") from None
        if set(entries) <= set(shown) or not values.size:
            raise ModelError(
                f"at takes values for the states that are not drawn; {key!r} is drawn, or has none."
            )
        for i, row in zip(entries, values, strict=True):
            choices[i] = row.tolist()
    slices = [np.array(point) for point in itertools.islice(itertools.product(*choices), _MOST_SLICES + 1)]
    if len(slices) > _MOST_SLICES:
        raise ModelError(f"at asks for more than {_MOST_SLICES} slices. Give fewer values.")
    return slices
