"""The Lipschitz constants of a search. OP's lower bound rests only on given or proven ones."""

from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.intervals import Unbounded, enclose
from ocdsl.monitor import Monitor

from ..rollouts.calibration import Calibration
from ..rollouts.rollout import Rollouts

MAX_WORK = 1_000_000
"""Rollouts with more instructions than this are not enclosed: it would take longer than the search."""
MAX_ENTRIES = 20_000_000  # of intervals in one stage's enclosure, which is 320 MB
ROUNDING = 1e-9  # the intervals are not rounded outwards, so the constants are widened by this part


@dataclass(frozen=True, eq=False)
class Lipschitz:
    """For each axis, the constants of the cost and of the violation, and which of the two can be trusted."""

    values: Array
    origin: str
    bounds_cost: bool = False
    bounds_violation: bool = False


def choose_constants(
    rollouts: Rollouts, calibration: Calibration, given: Array | None, for_bound: bool, monitor: Monitor
) -> Lipschitz:
    """The user's constants of the cost, or else proven ones if a bound is wanted, or else sampled ones."""
    sampled = calibration.lipschitz
    needs_proof = for_bound and (given is None or rollouts.chain.constrained)
    proven = proven_constants(rollouts, monitor) if needs_proof else None
    if given is None:
        return Lipschitz(sampled, "sampled") if proven is None else Lipschitz(proven, "proven", True, True)
    values = (sampled if proven is None else proven).copy()
    values[:, 0] = given * rollouts.space.stretch
    if (calibration.steepest > values[:, 0] * (1 + 1e-6) + 1e-9 * calibration.cost_scale).any():
        return Lipschitz(values, "given, but the cost was seen to be steeper")
    return Lipschitz(values, "given", for_bound, proven is not None)


def proven_constants(rollouts: Rollouts, monitor: Monitor) -> Array | None:
    """For each axis, bounds on the gradients of the cost and the violation; None if there are none.

    Intervals for every row and for its gradients are carried through the stages. Each row is also enclosed
    by the mean value theorem around the middle rollout, so with linear dynamics the states' ranges and
    gradients are exact.
    """
    chain, space, table = rollouts.chain, rollouts.space, rollouts.table
    longest = max(len(stage.advance.tape) for stage in chain.stages)
    if chain.work > MAX_WORK or (longest + chain.width) * space.size > MAX_ENTRIES:
        return None
    if not np.isfinite(rollouts(space.middle)[0, 0]):
        return None
    middle = table.rows[:, : chain.width]
    centre = middle[table.row, table.column]
    radius = np.maximum(centre - table.lower, table.upper - centre)
    ranges, gradients = np.zeros((0, 2)), np.zeros((0, 2, space.size))
    for stage in chain.stages:
        for k in range(stage.rows.start, stage.rows.stop):
            box, seeds = np.repeat(middle[k, :, None], 2, axis=1), np.zeros((chain.width, 2, space.size))
            box[: len(ranges)], seeds[: len(ranges)] = ranges, gradients
            here = np.flatnonzero(table.row == k)
            box[table.column[here]] = np.column_stack([table.lower[here], table.upper[here]])
            seeds[table.column[here], :, here] = 1
            try:
                ranges, gradients = enclose(stage.advance.tape, box, seeds)
            except Unbounded:
                return None
            if monitor.stop:
                return None
            value, reach = table.rows[k + 1, : len(ranges)], np.abs(gradients).max(axis=1, initial=0) @ radius
            ranges[:, 0] = np.minimum(np.maximum(ranges[:, 0], value - reach), value)
            ranges[:, 1] = np.maximum(np.minimum(ranges[:, 1], value + reach), value)
    return (1 + ROUNDING) * np.abs(gradients[:2]).max(axis=1, initial=0).T * space.stretch[:, None]
