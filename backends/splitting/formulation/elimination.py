"""Taking the states out of a problem in which they count only at the end, and putting them back."""

from collections.abc import Callable
from functools import partial
from itertools import accumulate

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.workspace import DESCRIPTION, MATRIX, Ends, Stages
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory

from . import elimination_kernels as kernels
from .stages import Discrete


class Reduced:
    """The equations of `Ends` as ``basis @ v = target``, and a table with a column for each variable.

    With all the rows of a `DESCRIPTION`, v is the controls, the free start and the ends' own variables. With
    those that are `SCALED` it is the controls alone. Either way the cost also has `constant`.
    `zeros` has two vectors like v for a method to work in.
    """

    def __init__(self, discrete: Discrete, ends: Ends, rows: int) -> None:
        self._discrete, self._ends, self._stages = discrete, ends, discrete.stages
        count, size = len(ends.target), (len(discrete.t) - 1) * discrete.layout.source.problem.nu
        size += (len(discrete.free) + count) * (rows == DESCRIPTION)
        # One block, which the allocator then keeps for the next solve; several would go back to the system.
        block = np.empty((2 + rows + count + ends.sloped, size))
        block[:2] = 0
        self.zeros, self.table, equations = block[:2], block[2 : 2 + rows], block[2 + rows :]
        self.basis, self.target = equations[:count], np.empty(count)
        self.constant: float = kernels.eliminate(self._stages, ends, equations, self.target, self.table)
        self.suitable = abs(self.constant) < np.inf

    def roll_out(self, v: Array) -> tuple[Trajectory, float]:
        """The trajectory, and the most by which it misses an equation."""
        source, t = self._discrete.layout.source, self._discrete.t
        problem = source.problem
        x, u = np.empty((len(t), source.n)), np.empty((len(t), problem.nu))
        miss = kernels.roll_out(self._stages, self._ends, self.table, v, x, u)
        states = x if source.n == problem.nx else x[:, : problem.nx].copy()
        arcs = (Arc(t.copy(), states, u),)
        return Trajectory(arcs, x[0, source.statics].copy(), source.scheme, source.quadrature), miss

    def costate(self, multipliers: Array) -> Callable[[], Array]:
        return partial(_costate, self._stages, self._ends.slope - multipliers @ self._ends.rows)


def _costate(stages: Stages, last: Array) -> Array:
    dynamics, backwards = stages.matrices[:, : stages.n, : stages.n], stages.lookup[-3::-1, MATRIX]
    return np.array([*accumulate(backwards, lambda ahead, k: ahead @ dynamics[k], initial=last)])[::-1]
