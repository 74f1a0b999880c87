"""Where the nodes lie in time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem


@dataclass(frozen=True, eq=False)
class Mesh:
    """For each phase, the nodes as fractions of its duration, from 0 to 1."""

    fractions: tuple[Array, ...]

    @property
    def steps(self) -> int:
        return sum(len(nodes) - 1 for nodes in self.fractions)

    def node(self, phase: int, fraction: float) -> int:
        """The index, within its phase, of the node at this fraction."""
        return nearest(self.fractions[phase], fraction)

    def times(self, problem: Problem, w: Array, p: Array) -> list[Array]:
        """The time of each node, phase by phase."""
        if problem.stages is not None:
            return [np.arange(problem.stages + 1.0)]
        ends = problem.phase_times(w, p)
        return [ends[i] + (ends[i + 1] - ends[i]) * nodes for i, nodes in enumerate(self.fractions)]


def nearest(rising: Array, value: float) -> int:
    """The index of the entry nearest to a value."""
    right = min(int(np.searchsorted(rising, value)), len(rising) - 1)
    return right - 1 if right and value - rising[right - 1] < rising[right] - value else right


def uniform_mesh(problem: Problem, steps: int) -> Mesh:
    """`steps` equal intervals in each phase, or the stages of a discrete-time model.

    An instant that the model reads with ``.at(t)`` and that falls between two nodes becomes one more
    node, so a backend must take each interval's length from the mesh.
    """
    fractions = []
    for index in range(len(problem.phases)):
        nodes = np.linspace(0.0, 1.0, (problem.stages or steps) + 1)
        for point in problem.points:
            if point.phase == index and abs(nodes[nearest(nodes, point.fraction)] - point.fraction) > 1e-9:
                nodes = np.insert(nodes, np.searchsorted(nodes, point.fraction), point.fraction)
        fractions.append(nodes)
    return Mesh(tuple(fractions))
