"""The sparse matrix of a policy, with linear interpolation, and the linear systems in it."""

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import fused

from .operator import Bellman, WorkerPool
from .workspace import ARRIVAL

_MOST_ITERATIONS = 40  # the next policy corrects what is left


class Transitions:
    """P, whose row for a node holds `weight` times the interpolation weights at its arrival.

    The rows are kept by rising value. A policy mostly moves downhill, so in that order P is nearly
    triangular, and one Gauss-Seidel pass is a good preconditioner at no cost in memory.
    """

    def __init__(
        self, bellman: Bellman, moves: Array, weight: Array, values: Array, pool: WorkerPool
    ) -> None:
        grid, patch = bellman.grid, bellman.search.patch
        self.order = np.argsort(values)
        width = grid.ndim + 1 if patch else 2**grid.ndim
        self.columns = np.empty((grid.size, width), dtype=np.int32)
        self.weights = np.empty((grid.size, width), dtype=np.float32)  # callers correct the residual

        def fill(first: int, last: int) -> None:
            rows = (array[first:last] for array in (self.order, self.columns, self.weights))
            _fill(bellman.stencil, patch, moves, weight, *rows)

        pool.run(grid.size, lambda: fill)

    def relax(self, right: Array, x: Array) -> Array:
        """One Gauss-Seidel pass on ``x = right + P x``, in place."""
        _gauss_seidel(self.order, self.columns, self.weights, right, x)
        return x

    @np.errstate(all="ignore")
    def solve(self, right: Array, tolerance: float, sizes: Array | float = 1.0) -> Array:
        """x with ``x = right + P x``: the best iterate of a preconditioned BiCGSTAB, in units of `sizes`."""
        size, zero = sizes * (np.abs(right / sizes).max() or 1.0), np.zeros(len(right))

        def relaxed(right: Array, x: Array) -> Array:
            return self.relax(right, size * x) / size  # type: ignore[no-any-return]

        def apply(x: Array) -> Array:
            return x - relaxed(zero, x)

        best = x = relaxed(right, zero)
        shadow = direction = residual = relaxed(zero, x)
        goal = tolerance**2 * _dot(x, x)
        least = alignment = _dot(residual, residual)
        for _ in range(_MOST_ITERATIONS):
            if not (least > goal and np.isfinite(alignment)):
                break
            pushed = apply(direction)
            stride = alignment / _dot(shadow, pushed)
            x, residual = x + stride * direction, residual - stride * pushed
            if _dot(residual, residual) <= goal:
                return size * x
            echo = apply(residual)
            damping = _dot(echo, residual) / _dot(echo, echo)
            x, residual = x + damping * residual, residual - damping * echo
            if (square := _dot(residual, residual)) < least:
                best, least = x, square
            before, alignment = alignment, _dot(shadow, residual)
            direction = residual + alignment / before * stride / damping * (direction - damping * pushed)
        return size * best


def _dot(a: Array, b: Array) -> np.float64:
    """Without BLAS, which SciPy's solver calls: its threads go on spinning, and slow the next sweep."""
    return np.float64(np.einsum("i,i", a, b))


@fused.kernel
def _fill(
    stencils: Array, patch: bool, moves: Array, weight: Array, rows: Array, columns: Array, weights: Array
) -> None:
    """Each row's nodes and weights: the corners of its arrival's cell, or on a patch, of its simplex."""
    stencil = stencils[0]
    for k in range(len(rows)):
        row, count = rows[k], 1
        columns[k, 0], weights[k, 0] = row if patch else 0, weight[row]
        for i in range(stencil.ndim):
            axis = stencil.axes[i]
            place = (moves[row, ARRIVAL + i] - axis.lower) * axis.per_length
            place = place if abs(place) < 1e15 else 0.0
            place = place if axis.periodic else min(max(place, 0.0), axis.count - 1.0)
            if patch:
                index = row // axis.stride % axis.count
                neighbour = (index + (1 if place > index else -1)) % axis.count
                share = weight[row] * abs(place - index)
                columns[k, i + 1], weights[k, i + 1] = row + (neighbour - index) * axis.stride, share
                weights[k, 0] -= share
                continue
            place -= axis.count * np.floor(place / axis.count) if axis.periodic else 0.0
            left = max(0, min(int(place), axis.count - 2 + axis.periodic))
            right = left + 1 if left + 1 < axis.count else 0
            for entry in range(count):
                share = weights[k, entry] * (place - left)
                columns[k, count + entry] = columns[k, entry] + right * axis.stride
                columns[k, entry] += left * axis.stride
                weights[k, count + entry] = share
                weights[k, entry] -= share
            count *= 2


@fused.kernel
def _gauss_seidel(order: Array, columns: Array, weights: Array, right: Array, x: Array) -> None:
    """One pass on ``x = right + P x``, where row k of `columns` and `weights` is row ``order[k]`` of P."""
    for k in range(len(order)):
        row = order[k]
        total, diagonal = right[row], 1.0
        for entry in range(columns.shape[1]):
            if columns[k, entry] == row:
                diagonal -= weights[k, entry]
            else:
                total += weights[k, entry] * x[columns[k, entry]]
        x[row] = total / max(diagonal, 1e-7)
