"""Checking the conditions that are not equations: whole numbers, dwell times, counts of switches."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ocdsl.arrays import Array

from .problem import Box, Problem

_SAME = 1e-6  # two values of a finite control that differ by less are one value, rounded


def violation(problem: Problem, times: Array, u: Array, w: Array, p: Array) -> tuple[float, str | None]:
    """The worst violation, and what is violated, by controls (N, nu) that hold between N + 1 times.

    A run that is too short counts by the part of its dwell that it lacks.
    """
    return max(
        _violations(problem, times, u[: len(times) - 1], w, p),
        key=lambda found: found[0],
        default=(0.0, None),
    )


def changes(values: Array, before: float | None = None) -> Array:
    """The intervals that start with a new value."""
    return np.flatnonzero(np.abs(np.diff(values, prepend=values[0] if before is None else before)) > _SAME)


def _violations(problem: Problem, times: Array, u: Array, w: Array, p: Array) -> Iterator[tuple[float, str]]:
    for layout, mask, rows in (
        (problem.controls, problem.integer_controls, u),
        (problem.statics, problem.integer_statics, w[None]),
    ):
        for i in np.flatnonzero(mask).tolist():
            yield (
                float(np.abs(rows[:, i] - rows[:, i].round()).max()),
                f"the integrality of {layout.labels[i]}",
            )
    for label, values, value in zip(problem.statics.labels, problem.static_values, w, strict=True):
        if values is not None:
            yield float(np.abs(values - value).min()), f"the values of {label}"
    for count in problem.switch_counts:
        made = len(changes(u[:, problem.controls.labels.index(count.control)], count.before))
        yield abs(made - w[problem.statics.labels.index(count.count)]), f"the switches of {count.control}"
    for dwell in problem.dwells:
        i = problem.controls.labels.index(dwell.control)
        starts = changes(u[:, i], np.inf if dwell.before is None else dwell.before)
        kept = np.abs(u[starts[:-1], i, None] - problem.control_values[i]).argmin(axis=1)
        least = Box(dwell.times, dwell.times, problem.p).at(p)[0][kept]
        lacking = (least - np.diff(times[starts])) / np.where(least > 0, least, 1)
        yield float(lacking.max(initial=0)), f"the dwell of {dwell.control}"
