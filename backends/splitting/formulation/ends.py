"""The terms of the last stage, as a few equations that each have one variable of their own.

Where the states have no running cost or constraint, these equations are all that ties the controls together.
"""

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.workspace import (
    CENTRE,
    CURVATURE,
    DESCRIPTION,
    KIND,
    LEAST,
    LEFT,
    MOST,
    RIGHT,
    SIZE,
    Ends,
)


def describe_ends(matrix: Array, vector: Array, kinds: Array, n: int) -> Ends | None:
    """From the last stage's numbers and `Template.rows`. None if one is NaN, or if a term has two kinks."""
    width = matrix.shape[1]
    offset, lower, upper, weight = vector[n + width + 1 :][: 4 * len(kinds)].reshape(-1, 4).T
    soft, in_cone = weight < np.inf, kinds[:, KIND] != 0
    if np.isnan(vector).any() or not np.isfinite(matrix.sum() + vector[: n + width + 1].sum() + offset.sum()):
        return None
    if np.any(soft & (lower < upper) & np.isfinite(upper - lower)):
        return None
    table = np.zeros((DESCRIPTION, len(kinds)))
    table[CENTRE] = centre = np.where(np.isfinite(upper), upper, np.where(np.isfinite(lower), lower, 0))
    table[LEAST] = np.where(soft | in_cone, -np.inf, lower - centre)
    table[MOST] = np.where(soft | in_cone, np.inf, upper - centre)
    table[LEFT] = np.where(soft & np.isfinite(lower), -weight, 0)
    table[RIGHT] = np.where(soft & np.isfinite(upper), weight, 0)

    roots, shifts = _squares(matrix[n : 2 * n, :n], vector[n : 2 * n])
    squares = np.zeros((DESCRIPTION, len(roots)))
    squares[LEAST], squares[MOST], squares[CURVATURE] = -np.inf, np.inf, 1
    bounded = np.isfinite(lower) | np.isfinite(upper)
    kept = np.r_[np.flatnonzero(~in_cone & bounded), np.flatnonzero(in_cone)]
    sizes = kinds[kept, SIZE]
    heads = len(roots) + np.flatnonzero(sizes)
    table = np.ascontiguousarray(np.hstack([squares, table[:, kept]]))
    slope = vector[n : 2 * n] - shifts @ roots
    return Ends(
        np.vstack([roots, matrix[n + width + kept, :n]]),
        np.r_[-shifts, (centre - offset)[kept]],
        table,
        np.column_stack([heads, heads + sizes[sizes > 0]]),
        slope,
        float(vector[n + width] - shifts @ shifts / 2),
        bool(slope.any()),
        bool(np.all(table[LEAST] == table[MOST])),
    )


def _squares(hessian: Array, gradient: Array) -> tuple[Array, Array]:
    """R and s, such that ``|R x + s|^2 / 2`` has this Hessian, and as much of this gradient as it can."""
    used = np.flatnonzero(hessian.diagonal() > 0)
    if not len(used):
        return np.zeros((0, len(gradient))), np.zeros(0)
    units = np.sqrt(hessian.diagonal()[used])
    values, vectors = np.linalg.eigh(hessian[np.ix_(used, used)] / units / units[:, None])
    lengths, vectors = np.sqrt(values[values > 1e-14]), vectors.T[values > 1e-14]
    roots = np.zeros((len(lengths), len(gradient)))
    roots[:, used] = lengths[:, None] * vectors * units
    return roots, vectors @ (gradient[used] / units) / lengths
