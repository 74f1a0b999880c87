"""The sparse matrix of a policy, with linear interpolation, and the linear systems in it."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, bicgstab

from ocdsl.compiler.grid import Grid
from ocdsl.compiler.problem import Array

from .bellman import Bellman, Crew
from .sweep import gauss_seidel
from .workspace import ARRIVAL


class Transitions:
    """P, whose row for a node holds `weight` times the interpolation weights at its arrival.

    The rows are kept by rising value. A policy mostly moves downhill, so in that order P is nearly
    triangular, and one Gauss-Seidel pass is a good preconditioner at no cost in memory.
    """

    def __init__(self, bellman: Bellman, moves: Array, weight: Array, values: Array, crew: Crew) -> None:
        grid, patch = bellman.grid, bellman.search.patch
        self.order = np.argsort(values)
        width = grid.ndim + 1 if patch else 2**grid.ndim
        self.columns = np.empty((grid.size, width), dtype=np.int32)
        self.weights = np.empty((grid.size, width), dtype=np.float32)  # callers correct the residual

        def fill(first: int, last: int) -> None:
            rows = self.order[first:last]
            arrivals = bellman.confine(np.nan_to_num(moves[rows, ARRIVAL:], posinf=0, neginf=0))
            places = (arrivals - grid.lower) / grid.spacing
            self.columns[first:last], weights = _simplex(grid, rows, places) if patch else _cell(grid, places)
            self.weights[first:last] = weights * weight[rows, None]

        crew.run(grid.size, lambda: fill)

    def relax(self, right: Array, x: Array) -> Array:
        """One Gauss-Seidel pass on ``x = right + P x``, in place."""
        gauss_seidel(self.order, self.columns, self.weights, right, x)
        return x

    def solve(self, right: Array, tolerance: float) -> Array:
        """x with ``x = right + P x``, by preconditioned BiCGSTAB."""
        size = np.abs(right).max() or 1.0  # the solver's tests for a breakdown are absolute
        zero = np.zeros(len(right))
        first = self.relax(right / size, zero.copy())
        system = LinearOperator((len(zero),) * 2, lambda x: x - self.relax(zero, x.copy()), dtype=float)
        with np.errstate(all="ignore"):
            x = bicgstab(system, first, first, rtol=tolerance, maxiter=40)[0]
            sound = np.linalg.norm(first - system @ x) <= np.linalg.norm(first - system @ first)
        return size * (x if sound else first)


def _cell(grid: Grid, places: Array) -> tuple[Array, Array]:
    """The corners of the cell around each place, and their multilinear weights."""
    columns, weights = np.zeros((1, len(places)), dtype=np.int64), np.ones((1, len(places)))
    for count, periodic, place in zip(grid.shape, grid.periodic, places.T, strict=True):
        place = place % count if periodic else place
        left = np.clip(place, 0, count - 2 + periodic).astype(np.int64)
        right, fraction = (left + 1) % count if periodic else left + 1, place - left
        columns = np.vstack([columns * count + left, columns * count + right])
        weights = np.vstack([weights * (1 - fraction), weights * fraction])
    return columns.T, weights.T


def _simplex(grid: Grid, nodes: Array, places: Array) -> tuple[Array, Array]:
    """Each node and its neighbours on the side of its arrival, and their weights."""
    indices = np.column_stack(np.unravel_index(nodes, grid.shape))
    moved = places - indices
    neighbours = (indices + np.sign(moved).astype(np.int64)) % grid.shape
    columns = nodes[:, None] + (neighbours - indices) * (grid.size // np.cumprod(grid.shape))
    return np.column_stack([nodes, columns]), np.column_stack([1 - np.abs(moved).sum(axis=1), np.abs(moved)])
