"""The native rollout. It is the same for every model, and reaches the model through addresses."""

import math
from typing import NamedTuple

from ocdsl.arrays import Array
from ocdsl.numerics.native.calling import call
from ocdsl.numerics.native.jit import strict

COST, VIOLATION = range(2)
VALID, ROLLOUTS, LOST = range(3)


class RowTable(NamedTuple):
    """The rows of the last rollout, and how a point's coordinates enter them."""

    rows: Array
    addresses: Array
    """The stage that maps each row to the next."""
    row: Array
    column: Array
    lower: Array
    upper: Array
    top: Array
    first_value: Array
    values: Array
    point: Array
    """The coordinates that the rows hold now."""
    counts: Array
    """The last row that is valid for `point`, the rollouts, and those that gave NaN."""
    best: Array
    """The cost, the violation and the coordinates of the best point that any tree has seen."""


@strict.inner
def move(table: RowTable, i: int, coordinate: float) -> None:
    coordinate = min(max(coordinate, 0.0), table.top[i])
    if coordinate != table.point[i]:
        table.point[i] = coordinate
        if table.first_value[i] >= 0:
            value = table.values[table.first_value[i] + int(coordinate + 0.5)]
        else:
            value = min(table.lower[i] + coordinate * (table.upper[i] - table.lower[i]), table.upper[i])
        table.rows[table.row[i], table.column[i]] = value
        if table.row[i] < table.counts[VALID]:
            table.counts[VALID] = table.row[i]


@strict.inner
def note(record: Array, cost: float, violation: float, point: Array) -> None:
    record[COST], record[VIOLATION] = cost, violation
    for i in range(len(point)):
        record[2 + i] = point[i]


@strict.inner
def roll(table: RowTable) -> tuple[float, float]:
    """The cost and the violation of the table's point, rolled out from the first row that changed.

    The point becomes the table's best if it is.
    """
    rows, last = table.rows, len(table.addresses)
    for k in range(table.counts[VALID], last):
        call(table.addresses[k], rows[k], rows[k + 1])
    table.counts[VALID] = last
    table.counts[ROLLOUTS] += 1
    cost, violation = rows[last, 0], rows[last, 1]
    if not (abs(cost) + abs(rows[last, 2]) < math.inf and violation < math.inf):
        table.counts[LOST] += 1
        return math.inf, math.inf
    best = table.best
    excess, least = max(violation, 0.0), max(best[VIOLATION], 0.0)
    if excess < least or (excess == least and cost < best[COST]):
        note(best, cost, violation, table.point)
    return cost, violation


@strict.kernel
def evaluate(table: RowTable, points: Array, results: Array) -> None:
    """Write the cost and the violation of each point into `results`."""
    for j in range(len(points)):
        for i in range(points.shape[1]):
            move(table, i, points[j, i])
        results[j, COST], results[j, VIOLATION] = roll(table)
