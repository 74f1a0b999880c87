"""The plateaus, next to the best one or not, on which a path could still be cheaper.

With the jumps frozen, no path is cheaper than the cheapest one that ignores a plateau's edges. That holds
only as far as IPOPT's optima are global, so it chooses where to look and proves nothing.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import is_polynomial
from ocdsl.compiler.sx import depends, symbols_used
from ocdsl.nlp.multistart.strategies import polyhedral

from ..derived import read
from ..jumps import Plateau, jumps
from ..mads.knots import Knots, bounds
from ..mads.reach import ReachableBox
from .subproblem import NEAR_MISS, PlateauSolution, PlateauSolver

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


def none_feasible(
    plateaus: PlateauSolver, tried: Mapping[Plateau, PlateauSolution], knots: Knots, box: ReachableBox
) -> bool:
    """Whether every plateau in the reachable box is ruled out, by its pieces alone or by a failed solve.

    Only with linear dynamics, constraints and arguments do local solves show that.
    """
    found, p = jumps(knots.problem), plateaus.p
    arguments, fixed = found.column("argument"), np.equal(*bounds(knots.problem, p))
    fixed[knots.pins] = True
    frozen = replace(knots.problem, constraints=found.constraints, _cache={})
    linear = polyhedral(frozen) and is_polynomial(arguments, 1, found.unknowns)
    if not (linear and box.complete and fixed[symbols_used(arguments, found.unknowns)].all()):
        return False
    if depends(arguments, found.pieces):
        return False
    region, centre = box.region, read(knots.problem, box.paths[0], p)
    centre[knots.pins] = (region.lower + region.upper) / 2
    here = found.plateau(centre, p)
    half = (0.5 + NEAR_MISS) * (region.upper - region.lower)
    reach, middle = (
        found.gradients(centre, here, p)[:, knots.pins] @ half,
        found.view(centre, here, p).arguments,
    )
    spans = [
        range(math.floor(at - far), math.ceil(at + far) + 1) if jump.counts else range(-1, 2)
        for jump, at, far in zip(found.each, middle, reach, strict=True)
    ]
    if math.prod(map(len, spans)) > _MOST_PLATEAUS:
        return False
    for plateau in itertools.product(*spans):
        view = found.view(centre, plateau, p)
        in_reach = ((view.lower <= middle + reach) & (view.upper >= middle - reach)).all()
        ruled_out = plateau in tried and tried[plateau].shortfall > NEAR_MISS
        if in_reach and not (ruled_out or found.broken(plateau, p)):
            return False
    return True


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
