"""The primal-dual steps of the second-order cones, with Nesterov and Todd's scaling W."""

from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.compiling import cold, hot, inlined
from ocdsl.backends.splitting.workspace import Rows
from ocdsl.numerics.native.structs import Struct

_INSIDE = 1e-17  # the least relative determinant, so that rounding does not leave the cone


@dataclass(eq=False)
class Cones(Struct):
    """An entry for each row; what belongs to a whole cone is in its first. `d_` marks a step."""

    slack: Array
    multiplier: Array
    d_slack: Array
    d_multiplier: Array
    first_product: Array
    eta: Array
    kappa: Array
    """W is eta times kappa along (1, normal), eta over kappa along (1, -normal), and eta across both."""
    target: Array
    scaled: Array
    left: Array
    right: Array
    """Scratch space, like the two before."""


@cold
def start(rows: Rows, cones: Cones, sizes: Array, shares: Array, cost_size: float) -> float:
    """Choose the first point. Returns the complementarity."""
    gap = 0.0
    for c in range(len(rows.cones)):
        first, norm = rows.cones[c, 0], 0.0
        for i in range(first + 1, rows.cones[c, 1]):
            cones.slack[i], cones.multiplier[i], norm = 0.0, 0.0, norm + rows.value[i] ** 2
        product = cones.first_product[first] = cost_size * shares[rows.slot[first]]
        cones.slack[first] = abs(rows.value[first]) + np.sqrt(norm) + sizes[rows.slot[first]]
        cones.multiplier[first], gap = product / cones.slack[first], gap + product
    return gap


@inlined
def _lorentz(a: Array, b: Array, first: int, end: int) -> float:
    total: float = a[first] * b[first]
    for i in range(first + 1, end):
        total -= a[i] * b[i]
    return total


@inlined
def _determinant(a: Array, first: int, end: int) -> float:
    return max(_lorentz(a, a, first, end), _INSIDE * a[first] ** 2)  # type: ignore[no-any-return]


@hot
def _stretch(rows: Rows, c: int, source: Array, out: Array, plus: float, minus: float, rest: float) -> None:
    """Apply the matrix with these eigenvalues along (1, normal), along (1, -normal), and across both."""
    first, end, normal, along = rows.cones[c, 0], rows.cones[c, 1], rows.normal, 0.0
    for i in range(first + 1, end):
        along += normal[i] * source[i]
    up, down = plus * (source[first] + along) / 2, minus * (source[first] - along) / 2
    out[first] = up + down
    for i in range(first + 1, end):
        out[i] = rest * (source[i] - along * normal[i]) + (up - down) * normal[i]


@hot
def _differentiate(rows: Rows, c: int, source: Array, out: Array) -> None:
    """Multiply by the derivative of a cone's multiplier."""
    plus, edge = rows.curvature[rows.cones[c, 0]], rows.edge[rows.cones[c, 0]]
    _stretch(rows, c, source, out, plus, plus + 2 * edge, rows.curvature[rows.cones[c, 1] - 1])


@cold
def _scale(rows: Rows, cones: Cones, first: int, end: int) -> None:
    s, y = np.sqrt(_determinant(cones.slack, first, end)), np.sqrt(_determinant(cones.multiplier, first, end))
    product, norm = cones.slack[first] * cones.multiplier[first], 0.0
    for i in range(first + 1, end):
        rows.normal[i] = cones.slack[i] / s - cones.multiplier[i] / y
        product, norm = product + cones.slack[i] * cones.multiplier[i], norm + rows.normal[i] ** 2
    norm = np.sqrt(norm)
    tail = norm / np.sqrt(2 + 2 * max(product / (s * y), 1.0))
    eta, kappa, floor = np.sqrt(s / y), tail + np.sqrt(1 + tail**2), 1 / rows.penalty[first]
    cones.eta[first], cones.kappa[first], rest = eta, kappa, 1 / (eta**2 + floor)
    plus, minus = 1 / ((eta * kappa) ** 2 + floor), 1 / ((eta / kappa) ** 2 + floor)
    for i in range(first + 1, end):
        rows.normal[i], rows.curvature[i] = rows.normal[i] / norm if norm > 0 else 0.0, rest
    rows.curvature[first], rows.bend[first], rows.edge[first] = plus, plus - rest, (minus - plus) / 2


@cold
def _correct(rows: Rows, cones: Cones, c: int, barrier: float) -> None:
    """The target W (v \\ (barrier - (W^-1 ds) o (W dy))), in the Jordan algebra of the cone, for v = W y."""
    first, end, v, target = rows.cones[c, 0], rows.cones[c, 1], cones.scaled, cones.target
    eta, kappa, left, right = cones.eta[first], cones.kappa[first], cones.left, cones.right
    _stretch(rows, c, cones.multiplier, v, eta * kappa, eta / kappa, eta)
    _stretch(rows, c, cones.d_multiplier, left, eta * kappa, eta / kappa, eta)
    _stretch(rows, c, cones.d_slack, right, 1 / (eta * kappa), kappa / eta, 1 / eta)
    head, along = barrier * cones.first_product[first] - left[first] * right[first], 0.0
    for i in range(first + 1, end):
        head -= left[i] * right[i]
        target[i] = -left[first] * right[i] - right[first] * left[i]
        along += v[i] * target[i]
    target[first] = (v[first] * head - along) / _determinant(v, first, end)
    for i in range(first + 1, end):
        target[i] = (target[i] - target[first] * v[i]) / v[first]
    _stretch(rows, c, target, target, eta * kappa, eta / kappa, eta)


@cold
def aim(rows: Rows, cones: Cones, barrier: float, correct: bool, distance: bool) -> None:
    """As for the intervals."""
    for c in range(len(rows.cones)):
        first, end, y, dy = rows.cones[c, 0], rows.cones[c, 1], cones.multiplier, cones.d_multiplier
        if correct:
            _correct(rows, cones, c, barrier)
        else:
            _scale(rows, cones, first, end)
        for i in range(first, end):
            dy[i] = (cones.target[i] if correct else 0.0) - rows.value[i]
            dy[i] -= y[i] / rows.penalty[i] if distance else 0.0
        _differentiate(rows, c, dy, dy)
        for i in range(first, end):
            rows.trial[i] = -y[i] - dy[i]


@hot
def _steepness(point: Array, step: Array, first: int, end: int) -> float:
    """One over the length at which a step leaves the cone: the larger root of c w^2 + 2 b w + a."""
    a, b, c = (
        _lorentz(step, step, first, end),
        _lorentz(point, step, first, end),
        _determinant(point, first, end),
    )
    root = np.sqrt(max(b * b - a * c, 0.0))
    return (root - b) / c if b <= 0 else -a / (root + b)  # type: ignore[no-any-return]


@cold
def complete(rows: Rows, cones: Cones, distance: bool) -> tuple[float, float, float, float]:
    """As for the intervals."""
    s, y, ds, dy = cones.slack, cones.multiplier, cones.d_slack, cones.d_multiplier
    steepest = constant = linear = square = 0.0
    for c in range(len(rows.cones)):
        first, end = rows.cones[c, 0], rows.cones[c, 1]
        _differentiate(rows, c, rows.change, cones.left)
        for i in range(first, end):
            dy[i] -= cones.left[i]
            give = (dy[i] + (y[i] if distance else 0.0)) / rows.penalty[i]
            ds[i] = rows.value[i] + rows.change[i] + give - s[i]
            constant, linear = constant + s[i] * y[i], linear + s[i] * dy[i] + y[i] * ds[i]
            square += ds[i] * dy[i]
        steepest = max(steepest, _steepness(s, ds, first, end), _steepness(y, dy, first, end))
    return steepest, constant, linear, square


@cold
def advance(rows: Rows, cones: Cones, length: float) -> None:
    for c in range(len(rows.cones)):
        for i in range(rows.cones[c, 0], rows.cones[c, 1]):
            cones.slack[i] += length * cones.d_slack[i]
            cones.multiplier[i] += length * cones.d_multiplier[i]
            rows.y[i] = -cones.multiplier[i]
