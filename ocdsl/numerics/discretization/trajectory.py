"""States and controls on a mesh: what a backend returns, and what a guess is made from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array

from .schemes import COLLOCATION_SCHEMES, lagrange_basis, tableau


@dataclass(frozen=True, eq=False)
class Arc:
    """One phase: `t`, `x` and `u` have one row for each node.

    Under a step scheme, row k of `u` holds on interval k, and the last row repeats the one before. Under
    collocation an interval has the rows of its `Tableau` and shares its first row with the interval before.
    """

    t: Array
    x: Array
    u: Array
    edges: Array | None = None
    """The rows at which intervals start, and then the last row. None means every row."""

    @property
    def edge_rows(self) -> Array:
        return np.arange(len(self.t)) if self.edges is None else self.edges


@dataclass(frozen=True, eq=False)
class Trajectory:
    """One `Arc` for each phase, the static unknowns, and the scheme that the arrays satisfy.

    For an infinite horizon, the arc is a leading part, long enough that the discount leaves little more.
    """

    arcs: tuple[Arc, ...]
    w: Array
    scheme: str
    quadrature: str | None = None

    @classmethod
    def stepped(
        cls, t: Array, x: Array, u: Array, w: Array, scheme: str, quadrature: str | None = None
    ) -> Trajectory:
        """A single phase under a step scheme, from N + 1 times and states, and N controls."""
        return cls((Arc(t, x, np.concatenate([u, u[-1:]])),), w, scheme, quadrature)

    @property
    def collocated(self) -> bool:
        return self.scheme in COLLOCATION_SCHEMES

    def sample(self, phase: int, times: Array) -> tuple[Array, Array]:
        """States and controls at some times of a phase; beyond its ends they hold their last value.

        Under a step scheme the states are joined by straight lines. Under collocation both follow each
        interval's polynomial.
        """
        arc = self.arcs[phase]
        times = np.clip(times, arc.t[0], arc.t[-1])
        edges = arc.edge_rows
        nudge = 1e-12 * (arc.t[-1] - arc.t[0])  # a node that was rounded down still starts its interval
        interval = np.clip(np.searchsorted(arc.t[edges], times + nudge, "right") - 1, 0, len(edges) - 2)
        first, last = edges[interval], edges[interval + 1]
        length = arc.t[last] - arc.t[first]
        fraction = (times - arc.t[first]) / np.where(length > 0, length, 1.0)
        if not self.collocated:
            return arc.x[first] + fraction[:, None] * (arc.x[last] - arc.x[first]), arc.u[first]
        x, u = np.empty((len(times), arc.x.shape[1])), np.empty((len(times), arc.u.shape[1]))
        for degree in np.unique(last - first):
            chosen = last - first == degree
            table = tableau(self.scheme, int(degree))
            rows = first[chosen, None] + np.arange(degree + 1)
            for out, data, skip in ((x, arc.x, 0), (u, arc.u, table.first_control)):
                basis = lagrange_basis(table.nodes[skip:], fraction[chosen])
                out[chosen] = np.einsum("kj,kji->ki", basis, data[rows[:, skip:]])
        return x, u
