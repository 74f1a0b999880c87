"""Loops over vectors, and small dense systems, for the forms in which the states are eliminated."""

from __future__ import annotations

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import reordered

CHUNK = 512  # controls; a chunk of every array fits in the fastest cache


@reordered.inner
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@reordered.inner
def add(factor: float, source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * source[i]


@reordered.inner
def combine(basis: Array, weights: Array, start: int, out: Array) -> None:
    """A part of ``weights @ basis``."""
    for j in range(len(out)):
        out[j] = 0.0
    for i in range(len(weights)):
        add(weights[i], basis[i, start:], out)


@reordered.inner
def solve_damped(derivatives: Array, damping: float, diagonal: Array, system: Array) -> None:
    """The Newton step, in the last row of `system`, from a Hessian above a gradient.

    The Hessian gets ``damping * diagonal`` added.
    """
    size = system.shape[1]
    for i in range(size + 1):
        for j in range(size):
            system[i, j] = derivatives[i, j] + damping * diagonal[j] * (i == j)
    for j in range(size):
        system[j, j] = max(system[j, j], damping * diagonal[j])
        for i in range(j + 1, size + 1):
            factor = system[i, j] / system[j, j]
            for a in range(j + 1, size):
                system[i, a] -= factor * system[j, a]
    for j in range(size - 1, -1, -1):
        for a in range(j + 1, size):
            system[size, j] -= system[j, a] * system[size, a]
        system[size, j] /= system[j, j]
