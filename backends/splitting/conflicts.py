"""Saying why a problem is infeasible, from the pair of nearest points of the dynamics and the sets."""

from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.formulation.stages import Discrete

_NAMED = 6  # constraints in the message; the stats list them all


def describe(discrete: Discrete, y: Array, penalty: Array) -> tuple[str, dict[str, Any]]:
    """The message and the stats. y is the normal of a plane between the sets, and y / penalty the gap."""
    source, (stages, slots) = discrete.layout.source, discrete.layout.row_places
    misses = np.abs(y) / penalty
    distance = float(np.sqrt(discrete.layout.slot_share[slots] @ misses**2))
    shares = misses * np.sqrt(penalty / discrete.layout.slot_share[slots])
    involved = np.flatnonzero(shares > 1e-4 * shares.max())
    labels, numbers = np.unique([term.label for term in source.owners], return_inverse=True)
    found = []
    for number in np.unique(numbers[slots[involved]]):
        rows = involved[numbers[slots[involved]] == number]
        first, last = discrete.t[stages[rows[[0, -1]]]]
        when = f"at t = {first:.4g}" if first == last else f"between t = {first:.4g} and {last:.4g}"
        if labels[number]:
            found.append((float(misses[rows].max()), str(labels[number]), when))
    found.sort(reverse=True)
    parts = [f"{label} (missed by {miss:.3g} {when})" for miss, label, when in found[:_NAMED]]
    parts += [f"{len(found) - _NAMED} more"] * (len(found) > _NAMED)
    message = (
        f"No trajectory from the start meets the constraints: the dynamics and the sets are {distance:.4g} "
        f"apart. In conflict: {'; '.join(parts)}."
    )
    return message, {"distance": distance, "conflicts": [label for _, label, _ in found]}
