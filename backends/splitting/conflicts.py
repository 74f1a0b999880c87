"""Saying why a problem is infeasible, from the pair of nearest points of the dynamics and the sets."""

from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.formulation.lifting import Bound
from ocdsl.backends.splitting.formulation.stages import Discrete
from ocdsl.compiler.analysis.convex_terms import Term
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.rewrites.normalisation import Units

_NAMED = 6  # constraints in the message; the stats list them all


def describe(discrete: Discrete, y: Array, penalty: Array, units: Units) -> tuple[str, dict[str, Any]]:
    """The message and the stats. y is the normal of a plane between the sets, and y / penalty the gap."""
    source, (stages, slots) = discrete.layout.source, discrete.layout.row_places
    misses = np.abs(y) / penalty
    shares = misses * np.sqrt(penalty / discrete.layout.slot_share[slots])
    misses = misses * np.array([_unit(source.problem, term, units) for term in source.owners])[slots]
    distance = float(np.sqrt(discrete.layout.slot_share[slots] @ misses**2))
    involved = np.flatnonzero(shares > 1e-4 * shares.max())
    labels, numbers = np.unique([term.label for term in source.owners], return_inverse=True)
    found = []
    for number in np.unique(numbers[slots[involved]]):
        rows = involved[numbers[slots[involved]] == number]
        first, last = units.time * discrete.t[stages[rows[[0, -1]]]]
        when = f"at t = {first:.4g}" if first == last else f"between t = {first:.4g} and {last:.4g}"
        if labels[number]:
            found.append((float(misses[rows].max()), str(labels[number]), when))
    found.sort(reverse=True)
    parts = [f"{label} (violated by {miss:.3g} {when})" for miss, label, when in found[:_NAMED]]
    parts += [f"{len(found) - _NAMED} more"] * (len(found) > _NAMED)
    message = (
        f"No trajectory from the start meets the constraints: the dynamics and the sets are {distance:.4g} "
        f"apart. In conflict: {'; '.join(parts)}."
    )
    return message, {"distance": distance, "conflicts": [label for _, label, _ in found]}


def _unit(problem: Problem, term: Term, units: Units) -> float:
    """What one unit of a normalised constraint is to the user."""
    for names, unit in ((problem.states, units.x), (problem.controls, units.u), (problem.statics, units.w)):
        if isinstance(term, Bound) and term.variable in names:
            return float(unit[names[term.variable].start + term.component].size)
    return next((float(np.max(size)) for own, size in units.rows.items() if own.label == term.label), 1.0)
