"""Recognising a `where` that is a maximum, or any continuous function with straight pieces.

If each comparison sets one quantity g against a threshold c, and neighbouring pieces differ by k (g - c), the
whole is its first piece plus the terms k max(g - c, 0). Those have the right derivatives and can be convex.
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocdsl.arrays import Array

from .analysis.structure import JUMPS, KINKS, SEAMS, find
from .sx import column, depends, replace, rows_depending

_ORDERS = frozenset({ca.OP_LT, ca.OP_LE})
_NOT_ANALYTIC = JUMPS | KINKS | SEAMS | {ca.OP_IF_ELSE_ZERO}
MOST_TESTS = 32  # each comparison means one more pass over the expression
_ROUNDING = 1e-12  # of the sizes of the terms, in an identity that holds exactly on paper


def as_hinges(value: ca.SX, conditions: ca.SX, known: ca.SX) -> ca.SX | None:
    """A scalar made of `where`s on these conditions, as a sum of maxima; None if it is not one.

    `known` holds the symbols that the solver does not choose.
    """
    symbols = column(ca.symvar(ca.vertcat(value, conditions)))
    unknowns = symbols[np.flatnonzero(~rows_depending(symbols, known)).tolist(), :]
    tests = find(conditions, JUMPS, unknowns)
    if not 0 < len(tests) <= MOST_TESTS or any(test.op() not in _ORDERS for test in tests):
        return None
    levels = [test.dep(1) - test.dep(0) for test in tests]  # positive where the comparison holds
    g = levels[0]
    scales, thresholds = [1.0], [0.0]
    for level in levels[1:]:
        at_g, at_level = _sampled([g, level], units=False)
        scale, offset = np.polyfit(at_g, at_level, 1) if np.isfinite([at_g, at_level]).all() else (0, 0)
        if not scale or np.abs(scale * at_g + offset - at_level).max() > 1e-10 * np.abs(at_level).max():
            return None
        scales.append(scale)
        thresholds.append(_threshold(g, level, scale))
    cuts = sorted(set(thresholds))
    pieces = [
        replace(
            value,
            tests,
            [ca.SX(float((c <= low) == (s > 0))) for s, c in zip(scales, thresholds, strict=True)],
        )
        for low in (-np.inf, *cuts)
    ]
    hinges = [g - cut for cut in cuts]
    first, last = ((depends(piece, unknowns), ca.n_nodes(piece)) for piece in (pieces[0], pieces[-1]))
    if last < first:  # from the plainest end, so that max(x, 0) stays that
        pieces, hinges = pieces[::-1], [-hinge for hinge in reversed(hinges)]
    total = pieces[0]
    for before, after, hinge in zip(pieces, pieces[1:], hinges, strict=False):
        if (factor := _factor(before, after, hinge, unknowns)) is None:
            return None
        total = total + factor * ca.fmax(hinge, 0)
    return total


def _threshold(g: ca.SX, level: ca.SX, scale: float) -> float:
    """The g at which a level vanishes, without the rounding errors of the fit that found its scale."""
    at_g, at_level = _sampled([g, level], units=True)[:, 0]
    cut = at_g - at_level / float(f"{scale:.9g}" if abs(float(f"{scale:.4g}") / scale - 1) < 1e-9 else scale)
    return round(cut, 13 - int(np.log10(max(abs(at_g), abs(cut), 1e-300))))


def _factor(before: ca.SX, after: ca.SX, hinge: ca.SX, unknowns: ca.SX) -> ca.SX | None:
    """The k, free of unknowns, for which ``after - before == k * hinge``."""
    symbols = column(ca.symvar(hinge))
    moving = symbols[np.flatnonzero(rows_depending(symbols, unknowns)).tolist()]
    gradients = zip(ca.vertsplit(moving), ca.vertsplit(ca.densify(ca.gradient(hinge, moving))), strict=True)
    symbol, gain = next(((s, g) for s, g in gradients if g.is_constant() and not g.is_zero()), (None, None))
    factor = None if symbol is None else ca.densify(ca.jacobian(after - before, symbol)) / gain
    if factor is None or depends(factor, unknowns):
        rise, run = _sampled([after - before, hinge], units=False)
        with np.errstate(all="ignore"):
            factor = ca.SX(float(f"{np.median(rise / run):.14g}"))
    sides = [hinge.dep(i) for i in range(hinge.n_dep())] if hinge.op() in (ca.OP_ADD, ca.OP_SUB) else []
    a, b, k, g, *terms = _sampled([before, after, factor, hinge, *sides], units=True)
    with np.errstate(all="ignore"):
        size = np.abs(a) + np.abs(b) + np.abs(k) * np.abs([g, *terms]).sum(axis=0)
        return factor if np.all(np.abs(b - a - k * g) <= _ROUNDING * size) else None


def _sampled(expressions: list[ca.SX], units: bool) -> Array:
    """Values at seeded random points, one row for each expression; with `units`, at many scales.

    What is not analytic, such as data, gets random values of its own. An identity that holds at random
    points then holds everywhere.
    """
    whole = ca.cse(column(expressions))
    opaque = find(whole, _NOT_ANALYTIC, *ca.symvar(whole))
    whole = replace(whole, opaque, [ca.SX.sym("opaque") for _ in opaque])
    symbols = column(ca.symvar(whole))
    scales = np.repeat(10.0 ** np.arange(-9, 1, 3) if units else [1.0], 8)
    points = np.random.default_rng(0).uniform(0.1, 2, (symbols.numel(), len(scales))) * scales
    if not symbols.numel():
        return np.tile(ca.evalf(whole).full(), len(scales))
    return ca.Function("sampled", [symbols], [ca.densify(whole)])(points).full()  # type: ignore[no-any-return]
