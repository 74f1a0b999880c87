"""A guess at the size of each variable, in the user's units, before there is an iterate.

Sizes spread from the start and from the constants, through the dynamics and the rows. So a change of units
changes the guess with it, and the solve takes the same steps.
"""

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.projection.riccati import alike, place

from .compiling import cold
from .workspace import KIND, LOWER, OFFSET, UPPER, WEIGHT, Stages

_MOVES, _BALANCES, _MATCHES, _FORCED, _TIED, _DERIVED = range(6)
"""The rows of a table of hints. The first three are the least size at which a variable moves another state,
balances the other variables of a row, and matches a constant of a row or of the cost. Then come the most
that the dynamics or a constraint force on it, the size of a variable that it equals, and whether its size
came from what it moves."""
HINTS = 6
_MOST_SPREADS = 12  # each crosses one link of a chain of integrators
_SAMPLES = 3  # of the stages: the start, the middle and the end
_NOISE = 1e-6  # a size this far below what is asked of it comes from rounding in the data


@cold
def _gather(stages: Stages, k: int, sizes: Array, hints: Array) -> None:
    template, matrix, vector, _, count = place(stages.lookup, k)
    matrices, vectors, spans = stages.matrices, stages.vectors, stages.spans
    n, width, steps = stages.n, len(sizes), len(stages.lookup) - 1
    for i in range(n):
        driven = abs(vectors[vector, i])
        for j in range(spans[template, i, 0], spans[template, i, 1]):
            factor = abs(matrices[matrix, i, j]) * (j != i)
            driven += factor * sizes[j]
            if factor * sizes[i] > 0:
                hints[_MOVES, j] = min(hints[_MOVES, j], sizes[i] / (steps * factor))
        hints[_FORCED, i] = max(hints[_FORCED, i], steps * driven)
    for j in range(width):
        gradient, curvature = abs(vectors[vector, n + j]), matrices[matrix, n + j, j]
        if gradient != 0 and curvature > 0:
            hints[_MATCHES, j] = min(hints[_MATCHES, j], gradient / curvature)
    for r in range(count):
        at, form, known, entries = n + width + 1 + 4 * r, n + width + r, 0.0, 0
        below = vectors[vector, at + LOWER] - vectors[vector, at + OFFSET]
        above = vectors[vector, at + OFFSET] - vectors[vector, at + UPPER]
        for j in range(spans[template, form, 0], spans[template, form, 1]):
            known += abs(matrices[matrix, form, j]) * sizes[j]
            entries += matrices[matrix, form, j] != 0
        hard = vectors[vector, at + WEIGHT] == np.inf and stages.rows[template, r, KIND] == 0
        needed = max(below, above) if hard and known < _NOISE * max(below, above) else 0.0
        nearest = min(abs(below) if below != 0 else np.inf, abs(above) if above != 0 else np.inf)
        for j in range(spans[template, form, 0], spans[template, form, 1]):
            factor = abs(matrices[matrix, form, j])
            if factor > 0:
                hints[_MATCHES, j] = min(hints[_MATCHES, j], nearest / factor)
                hints[_FORCED, j] = max(hints[_FORCED, j], needed / factor)
                if hard and entries == 2 and below == -above:
                    hints[_TIED, j] = max(hints[_TIED, j], known / factor - sizes[j])
                if known > 1.001 * factor * sizes[j]:
                    hints[_BALANCES, j] = min(hints[_BALANCES, j], known / factor - sizes[j])


@cold
def _spread(sizes: Array, hints: Array, n: int) -> bool:
    changed = False
    for j in range(len(sizes)):
        moves, balances, forced, before = hints[_MOVES, j], hints[_BALANCES, j], hints[_FORCED, j], sizes[j]
        asked = max(forced, moves if moves < np.inf else 0.0, balances if balances < np.inf else 0.0)
        if before == 0 and asked > 0:
            moves = max(moves, np.sqrt(moves * forced)) if forced > 0 else moves  # it is quick, or unstable
            sizes[j] = min(moves, balances, hints[_MATCHES, j], forced if forced > 0 else asked)
            hints[_DERIVED, j] = forced == 0
        elif before < _NOISE * asked:  # it comes from a number like sin(pi)
            sizes[j], hints[_DERIVED, j] = 1e-2 * asked, forced < asked
        elif hints[_DERIVED, j] and before > 10 * moves:  # it came through a weaker link
            sizes[j] = moves
        if hints[_TIED, j] > 2 * sizes[j]:
            sizes[j], hints[_DERIVED, j] = hints[_TIED, j], 0.0
        changed = changed or sizes[j] != before
    for first, end in ((0, n), (n, len(sizes))):  # a bound may be far off, so it is the last resort
        for j in range(first, first if changed else end):
            if sizes[j] == 0 and hints[_MATCHES, j] < np.inf:
                sizes[j], changed = hints[_MATCHES, j], True
    return changed


@cold
def guess_sizes(stages: Stages, sizes: Array, hints: Array, reach: float) -> None:
    """Fill `sizes`. Those of the controls are multiplied by `reach`."""
    for j in range(len(sizes)):
        sizes[j], hints[_DERIVED, j] = abs(stages.start[j]) if j < stages.n else 0.0, 0.0
    for _ in range(_MOST_SPREADS):
        for j in range(len(sizes)):
            hints[_MOVES, j] = hints[_BALANCES, j] = hints[_MATCHES, j] = np.inf
            hints[_FORCED, j] = hints[_TIED, j] = 0.0
        k = np.int64(0)
        while k < len(stages.lookup) - 1:
            _gather(stages, k, sizes, hints)
            k += alike(stages, k, np.int64(_SAMPLES))
        if not _spread(sizes, hints, stages.n):
            break
    for j in range(len(sizes)):
        size = sizes[j] if sizes[j] > 0 else 1.0
        # Too small a size holds a control back, whereas too large a one soon falls.
        sizes[j] = size if j < stages.n else 2.5 * reach * max(size, min(30 * size, hints[_MATCHES, j]))
