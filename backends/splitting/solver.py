"""One discrete problem, the arrays that the kernels work in, and the calls that drive them."""

from __future__ import annotations

import numpy as np

from ocdsl.compiler.problem import Array

from . import barrier
from .iteration import iterate
from .results import Settings
from .riccati import Work
from .scaling import Scales
from .sets import Rows
from .stages import FIRST_ROW, TEMPLATE, Stages
from .state import COUNTED, NEWTON, PREDICT, RUNNING, STATE, SWEEP
from .templates import SIZE

_WORK_BETWEEN_POLLS = 100_000_000


class Solver:
    def __init__(self, stages: Stages, settings: Settings) -> None:
        count, n, width = len(stages.lookup) - 1, stages.n, stages.matrices.shape[2]
        self.work = Work(
            z=np.zeros((count, width)),
            damping=np.empty(width),
            step=np.empty((count, width)),
            costate=np.empty((count, n)),
            to_go=np.empty((count, n, n)),
            pivots=np.empty((count, width - n, width)),
            start_pivots=np.empty((1, n, n)),
            square=np.empty((width, width)),
            product=np.empty((n, width)),
            vectors=np.empty((2, width)),
        )
        total, is_head = int(stages.lookup[-1, FIRST_ROW]), stages.rows[:, :, SIZE] > 0
        cones = int(is_head.sum(axis=1)[stages.lookup[:-1, TEMPLATE]].sum()) if is_head.any() else 0
        slots, heads = np.empty(total, np.int32), np.empty((cones, 2), np.int64)
        self.rows = Rows._make([*np.zeros((len(Rows._fields) - 2, total)), slots, heads])
        self.scales = Scales(*np.ones((3, width)), *np.empty((4, len(stages.family))))
        self.inside = barrier.Interior(
            np.empty((2 * total, barrier.SIDE_COLUMNS)),
            np.empty(2 * total, dtype=np.int64),
            np.empty((barrier.CONE_ROWS, total if cones else 0)),
            np.empty((cones, 3)),
        )
        self._states = np.zeros(1, dtype=STATE)
        self.state, self._counters = self._states[0], self._states.view(np.int64)[: len(COUNTED)]
        self.restart(stages, settings)
        self.state["relaxation"] = 1.6
        self._batch = max(1, _WORK_BETWEEN_POLLS // (count * (width**3 + 400) + total * (width**2 + 100)))

    @property
    def curved(self) -> bool:
        """Whether the sets are polyhedra and the cost bends in every control, which suits Newton's method."""
        stages, scales = self.stages, self.scales
        units = self.state["cost_size"] * stages.column_share / scales.sizes**2
        return not len(self.rows.cones) and bool((scales.stiffness > 1e-7 * units)[stages.n :].all())

    def restart(self, stages: Stages, settings: Settings) -> None:
        """Take new offsets for the same matrices, keeping the iterate and the factorisation."""
        self.stages, self.settings = stages, settings
        self.state["tol"], self.state["feasibility"] = settings.tol, settings.feasibility
        self.state["load"] = self.state["off_dynamics"] = True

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

    def approach(self) -> int:
        """Minimise the distance between the dynamics and the hard constraints, whatever the cost."""
        weights = self.rows.weight.copy()
        self.rows.weight[weights < np.inf], self.state["distance"] = 0, True
        outcome = self.barrier(20, damping=1e-13)
        self.rows.weight[:], self.state["distance"] = weights, False
        return outcome

    def violation(self) -> float:
        """The worst miss of a hard constraint, if the iterate is on the dynamics."""
        rows = self.rows
        worst = np.maximum(rows.above, rows.below)[rows.weight == np.inf].max(initial=0)
        return np.inf if self.state["off_dynamics"] else float(max(worst, self._cone_misses().max(initial=0)))

    def _cone_misses(self) -> Array:
        value, cones = self.rows.value, self.rows.cones
        squares = np.add.reduceat(np.append(value, 0) ** 2, (cones + [1, 0]).ravel())[::2]
        return np.sqrt(squares) - value[cones[:, 0]]  # type: ignore[no-any-return]

    def forgive(self) -> None:
        """Move the hard constraints to the iterate, which misses them by less than the tolerance."""
        rows = self.rows
        miss = np.where(rows.weight == np.inf, np.maximum(rows.above, 0) - np.maximum(rows.below, 0), 0)
        rows.above[:], rows.below[:] = rows.above - miss, rows.below + miss
        rows.value[rows.cones[:, 0]] += np.maximum(self._cone_misses(), 0)

    def round_multipliers(self) -> None:
        """After barrier steps, send the multipliers of the inactive intervals to their limits."""
        rows, unit = self.rows, self.rows.penalty / self.state["level"]
        rounded = np.maximum(rows.y + unit * rows.above, 0) + np.minimum(rows.y - unit * rows.below, 0)
        rounded = np.minimum(np.maximum(rounded, -rows.weight), rows.weight)
        np.copyto(rows.y, rounded, where=np.maximum(rows.above, rows.below) > -np.inf)

    def _run(
        self, move: int, level: float, damping: float, limit: int, patience: int, rescale: bool = True
    ) -> int:
        state = self.state
        state["rescale"] = rescale or state["move"] != move or state["level"] != level
        state["move"], state["level"], state["damping"], state["patience"] = move, level, damping, patience
        state["outcome"] = state["age"] = state["setbacks"] = 0
        return self.resume(limit)
