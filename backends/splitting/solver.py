"""One discrete problem, the arrays that the kernels work in, and the calls that drive them."""

from __future__ import annotations

import numpy as np

from ocdsl.arrays import Array

from . import barrier
from .first_sizes import HINTS
from .iteration import iterate
from .results import Settings
from .riccati import Work
from .scaling import Scales
from .sets import Rows
from .stages import Layout, Stages
from .state import CERTIFY, COUNTED, NEWTON, PREDICT, RUNNING, STATE, SWEEP

_WORK_BETWEEN_POLLS = 100_000_000
_MOST_REFINEMENTS = 12


class Solver:
    def __init__(self, layout: Layout, stages: Stages, settings: Settings) -> None:
        count, n, width = len(stages.lookup) - 1, stages.n, stages.matrices.shape[2]
        total, slots, empty = layout.row_count, len(stages.family), np.empty
        self.work = Work(
            z=np.zeros((count, width)),
            damping=empty(width),
            slopes=empty(width),
            step=empty((count, width)),
            costate=empty((count, n)),
            to_go=empty((count, n, n)),
            pivots=empty((count, width - n, width)),
            start_pivots=empty((1, n, n)),
            square=empty((width, width)),
            product=empty((n, width)),
            vectors=empty((2, width)),
        )
        numbers, cones = [np.zeros(total) for _ in Rows._fields[:-2]], layout.cone_count
        self.rows = Rows._make([*numbers, empty(total, np.int32), empty((cones, 2), np.int64)])
        self.scales = Scales._make(map(np.zeros, (width,) * 5 + (slots,) * 4 + ((HINTS, width),)))
        self.inside = barrier.Interior(
            empty((2 * total, barrier.SIDE_COLUMNS)),
            empty(2 * total, np.int64),
            empty((barrier.CONE_ROWS, total if cones else 0)),
            empty((cones, 3)),
        )
        self._states = np.zeros(1, STATE)
        self.state, self._counters = self._states[0], np.ndarray(len(COUNTED), np.int64, self._states)
        self.restart(stages, settings)
        self.state["relaxation"] = 1.6
        self._batch = max(1, _WORK_BETWEEN_POLLS // (count * (width**3 + 400) + total * (width**2 + 100)))

    @property
    def curved(self) -> bool:
        return bool(self.state["curved"])

    def restart(self, stages: Stages, settings: Settings) -> None:
        """Take new offsets for the same matrices, keeping the iterate and the factorisation."""
        self.stages, self.settings = stages, settings
        self.state["tol"], self.state["feasibility"] = settings.tol, settings.feasibility
        self.state["load"] = self.state["off_dynamics"] = True
        self.state["barrier_level"] = self.state["reviews"] = 0
        self.state["most_size"] = np.inf
        self._forgiven: Array | None = None

    def sweep(self, count: int, level: float = 1.0) -> int:
        return self._run(SWEEP, level, 1e-3, count, 0)

    def resume(self, count: int) -> int:
        """Go on with the same method and the same weights."""
        limit = int(self.state["age"]) + count
        while True:
            batch = min(self._batch, limit - int(self.state["age"]))
            iterate(self.stages, self.work, self.rows, self.scales, self.inside, self._states, batch)
            for name, done in zip(COUNTED, self._counters.tolist(), strict=True):
                self.settings.counts[name] += done
            self._counters[:] = 0
            if self.state["outcome"] != RUNNING or self.state["age"] >= limit or self.settings.monitor.stop:
                return int(self.state["outcome"])
            self.settings.monitor.update()

    def newton(self, limit: int, patience: int, *, curved: bool = True, rescale: bool = True) -> int:
        """Newton steps from the active set that y gives. Without `rescale` they keep the factorisation."""
        self.state["keep_active"], self.state["switched"] = True, 1 << 60
        level, damping = (1e10, 1e-11) if curved else (1e6, 1e-6)
        return self._run(NEWTON, level, damping, limit, patience, rescale)

    def barrier(self, patience: int, height: float = 1.0, level: float = 1e12, damping: float = 1e-11) -> int:
        """Barrier steps, from a first point whose complementarity is `height` times the size of the cost."""
        self.state["barrier"] = height
        return self._run(PREDICT, level, damping, 300, patience)

    def approach(self, *, relative: bool) -> int:
        """Minimise the distance between the dynamics and the hard constraints, whatever the cost.

        It is in the user's units, or else `relative` to the size of each row.
        """
        weights, self.state["relative"] = self.rows.weight.copy(), relative
        self.rows.weight[weights < np.inf], self.state["distance"] = 0, True
        outcome = self.barrier(20, damping=1e-13)
        self.rows.weight[:], self.state["distance"] = weights, False
        return outcome

    def violation(self) -> float:
        """The worst miss of a hard constraint, if the iterate is on the dynamics."""
        return np.inf if self.state["off_dynamics"] else float(self._misses().max(initial=0))

    def _misses(self) -> Array:
        """That of a cone is in its first row."""
        rows, value, cones = self.rows, self.rows.value, self.rows.cones
        misses = np.where(rows.weight == np.inf, np.maximum(rows.above, rows.below), 0)
        squares = np.add.reduceat(np.append(value, 0) ** 2, (cones + [1, 0]).ravel())[::2]
        misses[cones[:, 0]] = np.sqrt(squares) - value[cones[:, 0]]
        return np.maximum(misses, 0)

    def forgive(self) -> bool:
        """Move the hard constraints to the iterate, if it misses them by less than the tolerance.

        In small units the tolerance may be a good part of a row, and such a miss is not forgiven.
        """
        rows, misses = self.rows, self._misses()
        most = np.minimum(0.9 * self.settings.feasibility, 1e-3 * self.scales.row_sizes[rows.slot])
        if not np.all(misses <= most):
            return False
        shift, self._forgiven = np.where(rows.above > 0, misses, -misses), misses
        rows.above[:], rows.below[:] = rows.above - shift, rows.below + shift
        rows.value[rows.cones[:, 0]] += misses[rows.cones[:, 0]]
        return True

    def certify(self) -> float | None:
        """A proven lower bound, if one is found. Call it at a solution, once that has been copied."""
        state, move = self.state, self.state["move"]
        state["move"], state["keep_active"], state["bound"] = CERTIFY, move == NEWTON, -np.inf
        state["outcome"] = state["age"] = state["setbacks"] = 0
        self.resume(_MOST_REFINEMENTS)
        bound, state["move"] = float(state["bound"]), move
        if self._forgiven is not None:
            bound -= float(np.abs(self.rows.y) @ self._forgiven)
        return bound if abs(bound) < np.inf else None

    def neglected(self) -> Array:
        """After `certify` has failed: for each variable that the cost still pulls on, the size at which that
        would matter, and zero for the others."""
        slopes = self.work.slopes
        return np.where(slopes > 1e-3 * self.scales.terms, self.state["first_size"] / slopes, 0.0)

    def _run(
        self, move: int, level: float, damping: float, limit: int, patience: int, rescale: bool = True
    ) -> int:
        state = self.state
        state["rescale"] = rescale or state["move"] != move or state["level"] != level
        state["move"], state["level"], state["damping"], state["patience"] = move, level, damping, patience
        state["outcome"] = state["age"] = state["setbacks"] = 0
        return self.resume(limit)
