"""The box that the tree splits: the model's own bounds, and sides of ours where it has none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import chain, repeat

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.rewrites.normalisation import Units
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.initialization.scaling import estimate_scales
from ocdsl.numerics.initialization.starting import first_guess

from .bounds import control_bounds, static_bounds

FIRST_REACH = 2
"""A side of ours starts this many typical sizes from the guess."""
GROWTH = 4
"""A side that is touched moves this many times as far out. A factor of 3 costs one more split of an axis."""


@dataclass(frozen=True, eq=False)
class SearchBox:
    """One column for each first state, each static unknown, and each control in each phase.

    An algebraic variable is solved for, so both of its sides hold the value that Newton's method starts from.
    """

    sides: Array
    """The lower and the upper ones, in two rows."""
    added: Array
    """A mask of the sides that are ours."""
    centre: Array

    @classmethod
    def of(cls, problem: Problem, guess: Guess, p: Array) -> SearchBox:
        phases = range(len(problem.phases))
        controls = (control_bounds(problem, phase, p) for phase in phases)
        sides = np.hstack([problem.initial.at(p), static_bounds(problem, p), *controls])
        solved = np.tile(np.arange(problem.nu) >= problem.nu - problem.nz, len(phases))
        solved = np.append(np.zeros(problem.nx + problem.nw, dtype=bool), solved)
        added = np.isinf(sides) & (sides[0] < sides[1]) & ~solved
        if not (added.any() or problem.nz):
            return cls(sides, added, sides[0])
        start = first_guess(problem, guess, p)
        scales = estimate_scales(problem, start, p)
        centre = np.concatenate([start.arcs[0].x[0], start.w, *(arc.u.mean(axis=0) for arc in start.arcs)])
        centre = np.clip(centre, *sides)
        sizes = np.concatenate([scales.x, scales.w, np.tile(scales.u, len(phases))])
        sides = np.where(added, centre + [[-FIRST_REACH], [FIRST_REACH]] * sizes, sides)
        return cls(np.where(solved, centre, sides), added, centre)

    def split(self, problem: Problem) -> list[Array]:
        """The sides of the first states, of the static unknowns, and then of each phase's controls."""
        controls = problem.nx + problem.nw + problem.nu * np.arange(len(problem.phases))
        return np.split(self.sides.copy(), [problem.nx, *controls], axis=1)

    def widened(self, touched: Array) -> SearchBox:
        return replace(
            self, sides=np.where(touched, self.centre + GROWTH * (self.sides - self.centre), self.sides)
        )

    def describe(self, problem: Problem, units: Units) -> str:
        """The intervals that have a side of ours."""
        named = len(problem.phases) > 1
        labels = [*(f"{label} at the start" for label in problem.states.labels), *problem.statics.labels]
        labels += [
            f"{u} in {a.name}" if named else u for a in problem.phases for u in problem.controls.labels
        ]
        kinds = zip(chain([units.x, units.w], repeat(units.u)), self.split(problem), strict=False)
        lower, upper = np.hstack([unit.to_user(sides) for unit, sides in kinds])
        columns = np.flatnonzero(self.added.any(axis=0))
        return ", ".join(f"{lower[i]:.4g} <= {labels[i]} <= {upper[i]:.4g}" for i in columns)
