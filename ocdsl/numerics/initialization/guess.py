"""What is known about the solution before solving."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Block, Problem
from ocdsl.errors import ModelError
from ocdsl.numerics.discretization.trajectory import Trajectory


@dataclass(frozen=True, eq=False)
class Guess:
    """An earlier trajectory, or else the guesses by name. What nobody guessed is NaN.

    Guesses may lie outside the bounds, and need not satisfy the dynamics.
    """

    problem: Problem
    entries: Mapping[str, Any] = field(default_factory=dict)
    """Numbers, arrays over equally spaced times, or functions of time; they override the declared ones."""
    trajectory: Trajectory | None = None
    warm_start: object = None
    """From the `Candidate` behind `trajectory`. It may be another backend's, so check its type."""

    @property
    def w(self) -> Array:
        """The static unknowns. A free duration always has a guess."""
        if self.trajectory is not None:
            return self.trajectory.w.copy()
        values = np.full(self.problem.nw, np.nan)
        for block in self.problem.statics:
            if (entry := self._entry(block)) is not None:
                values[block.slice] = _constant(block, entry)
        return values

    def sample(self, phase: int, fractions: Array, p: Array) -> tuple[Array, Array]:
        """The states and controls at some fractions of a phase, one row each."""
        problem = self.problem
        if self.trajectory is not None:
            t = self.trajectory.arcs[phase].t
            return self.trajectory.sample(phase, t[0] + fractions * (t[-1] - t[0]))
        x, u = np.full((len(fractions), problem.nx), np.nan), np.full((len(fractions), problem.nu), np.nan)
        for values, layout in ((x, problem.states), (u, problem.controls)):
            for block in layout:
                if (entry := self._entry(block)) is not None:
                    ends = np.nan_to_num(problem.phase_times(self.w, p), posinf=1.0, nan=1.0)
                    times = ends[phase] + fractions * (ends[phase + 1] - ends[phase])
                    values[:, block.slice] = _over_time(block, entry, times, ends[[0, -1]], values is u)
        return x, u

    def _entry(self, block: Block) -> Any:
        return self.entries.get(block.name, self.problem.guesses.get(block.name))


def _numbers(block: Block, entry: Any) -> Array:
    try:
        values = np.asarray(entry, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(
            f"The guess for {block.name!r} must be a number, an array or a function of time, not {entry!r}."
        ) from None
    if not np.isfinite(values).all():
        raise ModelError(f"The guess for {block.name!r} holds NaN or infinity. Give finite numbers.")
    return values


def _constant(block: Block, entry: Any) -> Array:
    values = _numbers(block, entry)
    if values.size not in (1, block.size):
        raise ModelError(
            f"The guess for {block.name!r} has {values.size} entries; give {block.size}, or one."
        )
    return np.broadcast_to(values.ravel(), block.size)


def _over_time(block: Block, entry: Any, times: Array, span: Array, is_control: bool) -> Array:
    if callable(entry):
        return np.array([_constant(block, entry(t)) for t in times]).reshape(len(times), block.size)
    values = _numbers(block, entry)
    if values.size == 1 or values.shape == block.shape:
        return np.tile(_constant(block, values), (len(times), 1))
    if values.size == 0 or values.size != len(values) * block.size:
        raise ModelError(
            f"The guess for {block.name!r} has shape {values.shape}. Give one row for each of some equally "
            f"spaced times, with {block.size} entries a row."
        )
    rows = values.reshape(len(values), -1)
    if is_control and len(rows) == len(times):  # one row for each place that the backend asks about
        return rows
    return np.column_stack([np.interp(times, np.linspace(span[0], span[1], len(rows)), c) for c in rows.T])
