"""The paper's class: the least control energy, between given ends, with bounds on the controls.

The states are eliminated, so a projection onto the dynamics costs one dot product for each end condition.
"""

import math

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.backends.splitting.formulation.elimination import Reduced
from ocdsl.backends.splitting.formulation.stages import Discrete
from ocdsl.backends.splitting.results import Result, Settings
from ocdsl.backends.splitting.workspace import LEAST, MOST
from ocdsl.numerics.discretization.trajectory import Trajectory

from . import energy_kernels as kernels

_FIRST_SWEEPS = 3  # they bring the multipliers near enough for Newton's method
_CHECK_AFTER = 256  # a plain iteration that takes longer is tested for sets that do not meet
_MOST_SWEEPS = 1_000_000  # near the least feasible bound, the plain iterations slow down without limit


class Energy:
    def __init__(self, discrete: Discrete, reduced: Reduced, settings: Settings) -> None:
        self.discrete, self.reduced, self.settings = discrete, reduced, settings
        self.sets = kernels.Sets(reduced.basis, reduced.target, reduced.table)
        rank = len(reduced.target)
        self.mixing, self.x, self.v = np.empty((rank, rank)), reduced.zeros[0], reduced.zeros[1]
        self._miss = np.array([np.nan] * rank)

    def solve(self) -> Result | None:
        """None if the problem needs the general method, to solve it or to say why it is infeasible."""
        kernels.orthonormalise(self.sets.basis, self.sets.target, self.mixing)
        if self.settings.iteration.plain:
            return self._plain()
        self._sweep(_FIRST_SWEEPS + self.settings.iteration.sweeps, 0.0)
        found = self._newton(self._multipliers(), self.v)
        if found is None:
            return None
        trajectory, miss = self.reduced.roll_out(self.v)
        if not miss <= self.settings.feasibility / 10:
            return None
        return self._result(
            trajectory, self.v, *found, "The end conditions hold and the duality gap is closed."
        )

    def _sweep(self, limit: int, tol: float) -> bool:
        rule, since = self.settings.iteration, self.settings.monitor.solving_seconds
        numbers, dykstra = np.array([rule.lam, rule.beta, rule.gamma]), rule.method == "dykstra"
        done, settled = kernels.sweeps(
            self.sets, self.x, self.v, self._miss, numbers, dykstra, rule.swap, tol, limit
        )
        self.settings.record("sweeps", done, since)
        return bool(settled)

    def _multipliers(self) -> Array:
        if self.settings.iteration.method == "dykstra":
            return self.sets.basis @ self.x  # type: ignore[no-any-return]
        return -self.settings.iteration.step * self._miss

    def _newton(self, multipliers: Array, v: Array) -> tuple[Array, float] | None:
        multipliers, since = multipliers.copy(), self.settings.monitor.solving_seconds
        value, steps = kernels.ascend(self.sets, multipliers, v)
        self.settings.record("newton_steps", steps, since)
        return None if math.isnan(value) else (multipliers, value)

    def _plain(self) -> Result | None:
        settings, tol, checked = self.settings, self.settings.tol, False
        scratch, before = np.empty(len(self.v)), settings.counts["sweeps"]
        derivatives = np.empty((len(self._miss) + 1, len(self._miss)))
        while True:
            settled = self._sweep(max(1, min(64, 20_000_000 // len(scratch))), tol)
            done, multipliers = settings.counts["sweeps"] - before, self._multipliers()
            value, apart = kernels.dual(self.sets, multipliers, scratch, derivatives)
            stopped = settings.monitor.stop or done >= _MOST_SWEEPS
            if done >= _CHECK_AFTER and not (settled or checked or stopped or apart or settings.pure):
                with settings.monitor.tracing("feasibility test", "by semismooth Newton steps") as part:
                    found, part.iterations = kernels.ascend(self.sets, multipliers.copy(), scratch.copy())
                apart, checked = math.isnan(found), True
            if apart and settings.pure:
                message = "The multipliers give a plane between the dynamics with their ends, and the bounds."
                return Result(self.discrete, Status.infeasible, message)
            if apart:
                return None
            if settled or stopped:
                in_box = np.minimum(np.maximum(self.v, self.sets.table[LEAST]), self.sets.table[MOST])
                dykstra = settings.iteration.method == "dykstra"
                v = in_box if not dykstra or settings.iteration.swap else scratch
                trajectory, miss = self.reduced.roll_out(v)
                if settled and miss <= settings.feasibility:
                    message = f"No control moves by more than {tol:.3g}."
                    return self._result(trajectory, v, multipliers, value, message)
                if stopped:
                    why = settings.monitor.why if settings.monitor.stop else f"{done} iterations"
                    status = Status.feasible if miss <= settings.feasibility else Status.failed
                    message = f"Stopped by {why}, with the end conditions missed by {miss:.3g}."
                    bound = value + self.reduced.constant
                    return Result(self.discrete, status, message, trajectory, bound=bound)
                if tol < 1e-15 * np.abs(trajectory.arcs[0].u).max() + 1e-300:
                    return None
                tol /= 4
            settings.monitor.update()

    def _result(
        self, trajectory: Trajectory, v: Array, multipliers: Array, dual: float, message: str
    ) -> Result:
        constant, costate = self.reduced.constant, self.reduced.costate(multipliers.dot(self.mixing))
        cost = constant + float(v @ v) / 2
        bound = dual + constant - 1e-12 * (abs(dual) + abs(constant))
        return Result(
            self.discrete, Status.optimal, message, trajectory, cost, bound, costate, stats={"form": "energy"}
        )
