"""One discrete problem, the arrays that the kernels work in, and the calls that drive them."""

from functools import cached_property
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address

from ocdsl.arrays import Array
from ocdsl.backends.splitting.interior_point.cones import Cones
from ocdsl.backends.splitting.interior_point.intervals import Sides
from ocdsl.backends.splitting.interior_point.mehrotra import interior_point
from ocdsl.backends.splitting.newton.active_set import NEWTON_WEIGHTS
from ocdsl.backends.splitting.projection.riccati import BLAS_STATES

from .first_sizes import HINTS
from .iteration import iterate
from .results import Settings
from .workspace import (
    CERTIFICATE,
    COUNTED,
    DOUGLAS_RACHFORD,
    FIRST_ROW,
    INTERIOR_POINT,
    MATRIX,
    NEWTON,
    RUNNING,
    SOLVED,
    STATE,
    Rows,
    Scales,
    Stages,
    Work,
)

_WORK_BETWEEN_POLLS = 100_000_000  # operations, or about a tenth of a second
_NEAR = 100  # times the gap that the iteration aims for: its dual residual may be some tens of that
_MOST_REFINEMENTS = 12  # of the multipliers for a bound; it takes two or three where it succeeds


class Memory:
    """The arrays that the kernels work in, for these stages."""

    def __init__(self, stages: Stages, cones: int) -> None:
        count, n, width = len(stages.lookup) - 1, stages.n, stages.matrices.shape[2]
        total, slots, empty = int(stages.lookup[-1, FIRST_ROW]), len(stages.family), np.empty
        self.stages = stages
        self.work = Work(
            z=np.zeros((count, width)),
            damping=empty(width),
            gradients=empty(width),
            step=empty((count, width)),
            costate=empty((count, n)),
            to_go=empty((count, n, n)),
            pivots=empty((count, width - n, width)),
            start_pivots=empty((n, n)),
            square=empty((width, width)),
            product=empty((n, width)),
            vectors=empty((2, width)),
            dgemm=get_cython_function_address("scipy.linalg.cython_blas", "dgemm") if n >= BLAS_STATES else 0,
        )
        numbers: Any = np.zeros((13, total))
        self.rows = Rows(*(*numbers, empty(total, np.int32), empty((cones, 2), np.int64)))
        scales = [*map(np.zeros, (width,) * 5 + (slots,) * 4 + ((HINTS, width),))]
        self.scales, self._zeros = Scales(*scales), [self.work.z, numbers, *scales]

    def clear(self) -> None:
        """Make it as new. The other arrays are written before they are read."""
        for array in self._zeros:
            array.fill(0)


class Solver:
    """It starts cold. It takes over the `spare` memory of a solver that is done, if that fits."""

    def __init__(
        self, stages: Stages, settings: Settings, cones: int = 0, spare: Memory | None = None
    ) -> None:
        if spare is not None and spare.stages is stages:
            spare.clear()
            self.memory = spare
        else:
            self.memory = Memory(stages, cones)
        self.work, self.rows, self.scales = self.memory.work, self.memory.rows, self.memory.scales
        (count, width), total = self.work.z.shape, len(self.rows.y)
        self.floors: Array | float = 0.0
        """The least sizes of the variables."""
        self.scaled = False
        """Whether the floors are known to be the natural sizes."""
        self._states = np.zeros(1, STATE)
        self.state, self.counters = self._states[0], np.ndarray(len(COUNTED), np.int64, self._states)
        self.restart(stages, settings)
        rule = settings.iteration
        self.state["reflection"] = rule.beta
        # Over-relaxation by 1.6 is the usual quickest; the paper's plain iteration has none.
        self.state["relaxation"] = rule.gamma if rule.plain or rule.method == "aac" else 1.6
        self._batch = max(1, _WORK_BETWEEN_POLLS // (count * (width**3 + 400) + total * (width**2 + 100)))

    @cached_property
    def _interior(self) -> tuple[Sides, Cones]:
        total = len(self.rows.y)
        sides = Sides(*np.empty((12, 2 * total)), np.empty(2 * total, np.int64))  # type: ignore[call-arg]
        return sides, Cones(*np.zeros((11, total if len(self.rows.cones) else 0)))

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
        self.resolution = 0.0
        """After `certify`: the distance between the cost and the bound that counts as none."""

    def sweep(self, count: int, level: float = 1.0) -> int:
        return self._run(DOUGLAS_RACHFORD, level, 1e-3, count, 0)

    def resume(self, count: int) -> int:
        """Go on with the same method and the same weights."""
        state, settings = self.state, self.settings
        given, age = (self.stages, self.work, self.rows, self.scales, state), int(state["age"])
        limit = age + count
        while True:
            since = settings.monitor.solving_seconds
            if int(state["algorithm"]) == INTERIOR_POINT:
                interior_point(*given, min(age + self._batch, limit), *self._interior)
            else:
                iterate(*given, min(age + self._batch, limit))
            outcome, age = int(state["outcome"]), int(state["age"])
            *steps, factorisations = self.counters.tolist()
            settings.counts["factorisations"] += factorisations
            if done := sum(steps):
                cost = float(state["cost"]) if outcome == SOLVED and not state["distance"] else np.nan
                settings.record(COUNTED[steps.index(done)], done, since, cost)
            self.counters.fill(0)
            if outcome != RUNNING or age >= limit or settings.monitor.stop:
                return outcome
            settings.monitor.update()

    def newton(self, limit: int, patience: int, *, curved: bool = True, rescale: bool = True) -> int:
        """Newton steps from the active set that y gives. Without `rescale` they keep the factorisation."""
        self.state["keep_active"], self.state["switched"] = True, 1 << 60
        level, damping = NEWTON_WEIGHTS[curved]
        return self._run(NEWTON, level, damping, limit, patience, rescale)

    def barrier(self, patience: int, height: float = 1.0, level: float = 1e12, damping: float = 1e-11) -> int:
        """Barrier steps, from a first point whose complementarity is `height` times the size of the cost."""
        self.state["barrier"] = height
        return self._run(INTERIOR_POINT, level, damping, 300, patience)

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
        """The worst violation of a hard constraint, if the iterate is on the dynamics."""
        return np.inf if self.state["off_dynamics"] else float(self._violations().max(initial=0))

    def _violations(self) -> Array:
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
        rows, misses = self.rows, self._violations()
        most = np.minimum(0.9 * self.settings.feasibility, 1e-3 * self.scales.row_sizes[rows.slot])
        if not np.all(misses <= most):
            return False
        shift, self._forgiven = np.where(rows.above > 0, misses, -misses), misses
        rows.above[:], rows.below[:] = rows.above - shift, rows.below + shift
        rows.value[rows.cones[:, 0]] += misses[rows.cones[:, 0]]
        return True

    def certify(self) -> float | None:
        """A proven lower bound, if one is found. Call it at a solution, once that has been copied."""
        state, algorithm = self.state, self.state["algorithm"]
        state["algorithm"], state["keep_active"], state["bound"] = CERTIFICATE, algorithm == NEWTON, -np.inf
        state["outcome"] = state["age"] = state["setbacks"] = 0
        self.resume(_MOST_REFINEMENTS)
        bound, state["algorithm"] = float(state["bound"]), algorithm
        bought = 0.0 if self._forgiven is None else float(np.abs(self.rows.y) @ self._forgiven)
        self.resolution = _NEAR * float(state["allowed_gap"] + state["rounding"]) + bought
        return bound - bought if abs(bound - bought) < np.inf else None

    def neglected(self) -> Array:
        """After `certify` has failed: for each variable that the cost still pulls on, a size at which it can
        move, and zero for the others."""
        gradients, natural = self.work.gradients, self._natural_sizes()
        wanted = np.minimum(
            1e-3 * self.state["first_size"] / gradients, np.where(natural > 0, 1e2 * natural, np.inf)
        )
        return np.where(gradients > 1e-3 * self.scales.terms, wanted, 0.0)

    def _run(
        self, algorithm: int, level: float, damping: float, limit: int, patience: int, rescale: bool = True
    ) -> int:
        state = self.state
        state["rescale"] = rescale or state["algorithm"] != algorithm or state["level"] != level
        state["algorithm"], state["patience"] = algorithm, patience
        state["level"], state["damping"] = level, damping
        state["outcome"] = state["age"] = state["setbacks"] = 0
        if state["rescale"] and len(self.stages.free) and not state["off_dynamics"] and not self.scaled:
            self.scales.floors[:] = np.maximum(self.floors, self._natural_sizes())
        else:
            self.scales.floors[:] = self.floors
        return self.resume(limit)

    def _natural_sizes(self) -> Array:
        """For each variable, the size at which it would take its share of the quadratic cost.

        A row's penalty goes as one over its size squared. If an equality ties a free start that happens to be
        small, eliminating it cancels that penalty, and with it all the digits of the cost's own curvature.
        """
        stages, (n, width) = self.stages, self.work.product.shape
        uses = np.bincount(stages.lookup[:-1, MATRIX], minlength=len(stages.matrices))
        curvatures = uses @ stages.matrices[:, n : n + width].diagonal(axis1=1, axis2=2)
        share = curvatures @ np.square(self.work.z).mean(axis=0) / width
        sizes = np.sqrt(np.divide(share, curvatures, out=np.zeros(width), where=curvatures > 0))
        sizes[n:] *= 1e-3  # a control need only be large enough for its damping not to hold it
        return np.maximum(sizes, sizes[stages.column_group])
