"""The planning backend's own options."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.errors import ModelError, unknown
from ocdsl.running.requests import whole


@dataclass(frozen=True)
class PlanningOptions:
    budget: int | None = None
    """The nodes to expand; with constraints, for each value of z. By default it follows the model's size."""
    lipschitz: Any = None
    """The most that the cost changes for a unit change of one control at one step: a number, an array
    with one row a step, or a dict of those by name. A dict also names free starts and static unknowns."""
    refine: bool | None = None
    """Whether derivative-free methods finish the plans. By default they do, and IPOPT after them, unless a
    method is named."""

    def __post_init__(self) -> None:
        if self.refine not in (None, True, False):
            raise ModelError(f"refine must be True or False, not {self.refine!r}.")
        if self.budget is not None:
            object.__setattr__(self, "budget", whole("budget", self.budget, 1, 2**53))
        if self.lipschitz is not None:
            for entry in self.lipschitz.values() if isinstance(self.lipschitz, Mapping) else [self.lipschitz]:
                _constants(entry)


def _constants(entry: Any) -> Array:
    try:
        values = np.asarray(entry, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not (np.isfinite(values) & (values >= 0)).all():
        raise ModelError(f"lipschitz takes finite numbers that are not negative, not {entry!r}.")
    return values


def _shaped(entry: Any, rows: int, columns: int) -> Array:
    values = _constants(entry)
    if values.size == rows * columns and values.shape[:1] == (rows,):
        return values.reshape(rows, columns)
    if values.size == 1 or values.shape == (columns,):
        return np.broadcast_to(values.ravel(), (rows, columns))
    if values.shape == (rows,):
        return np.broadcast_to(values[:, None], (rows, columns))
    raise ModelError(f"lipschitz has shape {values.shape}. Give one number, or shape ({rows}, {columns}).")


def given_constants(lipschitz: Any, problem: Problem, steps: int, axes: Array) -> Array | None:
    """The user's constant for each axis, from those of the starts, the static unknowns and the controls."""
    if lipschitz is None:
        return None
    layouts = (problem.states, problem.statics, problem.controls)
    parts = [
        np.full((rows, layout.size), np.nan) for rows, layout in zip((1, 1, steps), layouts, strict=True)
    ]
    if isinstance(lipschitz, Mapping):
        places = {
            b.name: part[:, b.slice] for part, layout in zip(parts, layouts, strict=True) for b in layout
        }
        for key, entry in lipschitz.items():
            if (name := getattr(key, "name", key)) not in places:
                raise unknown("variable in lipschitz", name, places)
            places[name][:] = _shaped(entry, *places[name].shape)
    else:
        for part in parts if np.size(lipschitz) == 1 else parts[2:]:
            part[:] = _shaped(lipschitz, *part.shape)
    constants = np.concatenate([part.ravel() for part in parts])[axes]
    if np.isnan(constants).any():
        labels = [*problem.states.labels, *problem.statics.labels, *problem.controls.labels * steps]
        missing = labels[axes[np.isnan(constants).argmax()]]
        raise ModelError(f"lipschitz has no constant for {missing!r}. Give a dict that names every unknown.")
    return constants
