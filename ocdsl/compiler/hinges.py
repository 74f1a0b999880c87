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
_ROUNDING = 1e-13  # of the sizes of the terms, in an identity that holds exactly on paper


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
        if (scale := _ratio(level, g, unknowns)) is None or scale.is_zero() or not scale.is_constant():
            return None
        at_g, at_level = _sampled([g, level], units=True)[:, 0]
        cut = at_g - at_level / float(scale)
        cut = next((c for c in thresholds if abs(c - cut) <= _ROUNDING * abs(at_g)), cut)
        if not _identical(ca.SX(0), level, scale, g - cut):
            return None
        scales.append(float(scale))
        thresholds.append(cut)
    cuts = sorted(set(thresholds))
    outcomes = ca.SX.sym("outcome", len(tests))
    chosen, rising = replace(value, tests, ca.vertsplit(outcomes)), np.array(scales) > 0
    pieces = [
        ca.substitute(chosen, outcomes, ca.SX(1.0 * ((np.array(thresholds) <= low) == rising)))
        for low in (-np.inf, *cuts)
    ]
    hinges = [g - cut for cut in cuts]
    first, last = ((depends(piece, unknowns), ca.n_nodes(piece)) for piece in (pieces[0], pieces[-1]))
    if last < first:  # from the plainest end, so that max(x, 0) stays that
        pieces, hinges = pieces[::-1], [-hinge for hinge in reversed(hinges)]
    total = pieces[0]
    for before, after, hinge in zip(pieces, pieces[1:], hinges, strict=False):
        factor = _ratio(after - before, hinge, unknowns)
        if factor is None or not _identical(before, after, factor, hinge):
            return None
        total = total + factor * ca.fmax(hinge, 0)
    return total


def _ratio(value: ca.SX, g: ca.SX, unknowns: ca.SX) -> ca.SX | None:
    """How fast a value rises with g, supposing that it is affine in g; None if that plainly varies."""
    symbols = column(ca.symvar(g))
    moving = symbols[np.flatnonzero(rows_depending(symbols, unknowns)).tolist()]
    for symbol, gain in zip(
        ca.vertsplit(moving), ca.vertsplit(ca.densify(ca.gradient(g, moving))), strict=True
    ):
        if gain.is_constant() and not gain.is_zero():
            ratio = ca.densify(ca.jacobian(value, symbol)) / gain
            return None if depends(ratio, unknowns) else ratio
    rise, run = np.diff(_sampled([value, g], units=False))
    with np.errstate(all="ignore"):
        return ca.SX(float(f"{np.nan_to_num(rise @ run / (run @ run)):.12g}"))


def _identical(before: ca.SX, after: ca.SX, factor: ca.SX, hinge: ca.SX) -> bool:
    """Whether ``after - before == factor * hinge``."""
    terms, pending = list[ca.SX](), [hinge]
    while pending and len(terms) < MOST_TESTS:
        terms.append(node := pending.pop())
        pending += [
            node.dep(i) for i in range(node.n_dep() * (node.op() in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG)))
        ]
    a, b, k, *parts = _sampled([before, after, factor, *terms], units=True)
    with np.errstate(all="ignore"):
        error, size = (
            np.abs(b - a - k * parts[0]),
            np.abs(a) + np.abs(b) + np.abs(k) * np.abs(parts).sum(axis=0),
        )
    known = np.isfinite(size)
    return bool(known.mean() > 0.25 and np.all(error[known] <= _ROUNDING * size[known]))


def _sampled(expressions: list[ca.SX], units: bool) -> Array:
    """Values at seeded random points, one row for each expression; with `units`, at many scales.

    What is not analytic, such as data, gets random values of its own. An identity that holds at random
    points then holds everywhere.
    """
    whole = ca.cse(column(expressions))
    opaque = find(whole, _NOT_ANALYTIC, *ca.symvar(whole))
    whole = replace(whole, opaque, [ca.SX.sym("opaque") for _ in opaque])
    symbols = column(ca.symvar(whole))
    random, count = np.random.default_rng(0), 64 if units else 8
    points = random.uniform(0.1, 2, (symbols.numel(), count))
    if units:  # all alike and small at first, so that constants show; then each of its own size
        points[:, :32] *= np.repeat([1e-30, 1e-9, 1e-3, 1], 8)
        points[:, 32:] *= 10.0 ** random.uniform(-12, 18, (symbols.numel(), 32))
    if not symbols.numel():
        return np.tile(ca.evalf(whole).full(), count)
    return ca.Function("sampled", [symbols], [ca.densify(whole)])(points).full()  # type: ignore[no-any-return]
