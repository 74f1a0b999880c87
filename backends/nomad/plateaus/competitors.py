"""The plateaus, next to the best one or not, on which a path could still be cheaper.

With the jumps frozen, no path is cheaper than the cheapest one that ignores a plateau's edges. That holds
only as far as IPOPT's optima are global, so it chooses where to look and proves nothing.
"""

import itertools
from collections.abc import Collection, Iterator

import numpy as np

from ocdsl.arrays import Array

from ..jumps import Plateau
from .subproblem import PlateauSolution, PlateauSolver

_MOST_PIECES, _MOST_PLATEAUS = 100, 5000  # to each side of a jump, and in all: one vectorised evaluation


def competing_plateaus(
    plateaus: PlateauSolver, best: PlateauSolution, readings: list[Array], tried: Collection[Plateau]
) -> list[Plateau]:
    """In turn the one that differs in the fewest jumps, and the one that could be cheapest.

    `readings` are of paths that keep the dynamics, and show how far each jump's argument can go.
    """
    found, p = plateaus.jumps, plateaus.p
    seen = np.array([best.plateau, *(found.plateau(reading, p) for reading in readings)], dtype=float)
    options = [_other_pieces(plateaus, best, j, seen[:, j]) for j in range(len(found))]
    untried = [
        plateau
        for plateau in itertools.islice(_by_changes(best.plateau, options), _MOST_PLATEAUS)
        if plateau not in tried
    ]
    if not untried:
        return []
    pieces = np.array(untried, dtype=float)
    cheapest = sorted(readings, key=lambda reading: found.view(reading, best.plateau, p).objective)[:1]
    samples = [best.reading, *cheapest, *readings[:: 1 + len(readings) // 8]]
    estimates = np.min([found.costs(reading, pieces, p) for reading in samples], axis=0)
    promising = np.flatnonzero(estimates < best.cost - 1e-6 * plateaus.units.cost)
    estimates, changes = estimates[promising], (pieces[promising] != seen[0]).sum(axis=1)
    turns = np.column_stack([np.lexsort((estimates, changes)), np.lexsort((changes, estimates))]).ravel()
    return [untried[k] for k in dict.fromkeys(promising[turns].tolist())]


def _other_pieces(plateaus: PlateauSolver, best: PlateauSolution, jump: int, seen: Array) -> list[int]:
    """The pieces of one jump that have a width, from the nearest on. A test may go either way."""
    here = best.plateau[jump]
    if not plateaus.moves[jump]:
        return []
    least, most = (int(seen.min()) - 1, int(seen.max()) + 1) if plateaus.jumps.each[jump].counts else (-1, 1)
    span = range(max(least, here - _MOST_PIECES), min(most, here + _MOST_PIECES) + 1)
    return [
        piece
        for piece in sorted(span, key=lambda piece: abs(piece - here))
        if piece != here
        and plateaus.wide(best, (*best.plateau[:jump], piece, *best.plateau[jump + 1 :]))[jump]
    ]


def _by_changes(plateau: Plateau, options: list[list[int]]) -> Iterator[Plateau]:
    movable = [j for j, pieces in enumerate(options) if pieces]
    for count in range(1, len(movable) + 1):
        for chosen in itertools.combinations(movable, count):
            for pieces in itertools.product(*(options[j] for j in chosen)):
                changes = dict(zip(chosen, pieces, strict=True))
                yield tuple(changes.get(j, piece) for j, piece in enumerate(plateau))
