"""Recognising constraints that are plain bounds, however they were spelt."""

from __future__ import annotations

from collections.abc import Callable

import casadi as ca
import numpy as np

from ocdsl.compiler.analysis.structure import is_polynomial, sides
from ocdsl.compiler.problem import Constraint
from ocdsl.compiler.sx import depends


class Limits:
    """Bounds on a vector of symbols while they are being gathered."""

    def __init__(self, symbols: ca.SX) -> None:
        self.symbols = symbols
        self.lower, self.upper = -ca.SX.inf(symbols.numel(), 1), ca.SX.inf(symbols.numel(), 1)

    def copy(self, symbols: ca.SX | None = None) -> Limits:
        other = Limits(self.symbols if symbols is None else symbols)
        other.lower, other.upper = ca.SX(self.lower), ca.SX(self.upper)
        return other

    def tighten(self, rows: list[int], lower: ca.SX | None, upper: ca.SX | None) -> None:
        at = rows[0] if len(rows) == 1 else rows  # CasADi takes three times as long over a list
        if lower is not None and rows:
            self.lower[at] = _tighter(self.lower[at], lower, ca.fmax)
        if upper is not None and rows:
            self.upper[at] = _tighter(self.upper[at], upper, ca.fmin)

    def absorb(self, constraint: Constraint, others: ca.SX) -> bool:
        """Take in a constraint if each of its rows bounds one symbol, and none involves `others`."""
        if depends(constraint.residual, others) or not depends(constraint.residual, self.symbols):
            return False
        residual, symbols = sides(constraint)[0], self.symbols
        jacobian = ca.jacobian(residual, symbols)
        rows, columns = jacobian.sparsity().get_triplet()
        if sorted(rows) != list(range(residual.numel())):
            return False
        if not jacobian.is_constant() or not is_polynomial(residual, 1, symbols):
            return False
        gain = np.array(ca.DM(jacobian).nonzeros())
        if not np.all(np.isfinite(gain) & (gain != 0)):
            return False
        edge = -ca.substitute(residual, symbols, ca.SX.zeros(symbols.numel()))[rows] / gain
        kinds = [np.flatnonzero(chosen | constraint.equality).tolist() for chosen in (gain < 0, gain > 0)]
        if any(len({columns[k] for k in picked}) != len(picked) for picked in kinds):
            return False
        below, above = kinds
        self.tighten([columns[k] for k in below], edge[below] if below else None, None)
        self.tighten([columns[k] for k in above], None, edge[above] if above else None)
        return True


def _tighter(old: ca.SX, new: ca.SX, choose: Callable[..., ca.SX]) -> ca.SX:
    """The tighter of two bounds. An infinite one drops out, so that equal ends stay one expression."""
    if old.is_constant():
        if new.is_constant():
            return choose(old, new)
        if np.isinf(ca.DM(old).nonzeros()).all():
            return new
    elif new.is_constant() and np.isinf(ca.DM(new).nonzeros()).all():
        return old
    return choose(old, new)
