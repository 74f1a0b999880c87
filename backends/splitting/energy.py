"""The paper's class: the least control energy, between given ends, with bounds on the controls.

The states are eliminated, so a projection onto the dynamics costs one dot product for each end condition.
"""

from __future__ import annotations

import numpy as np

from ocdsl.backend import Status
from ocdsl.compiler.problem import Array
from ocdsl.compiler.trajectory import Arc, Trajectory

from . import energy_kernels as kernels
from .energy_states import eliminate_states, roll_back, roll_out
from .results import Result, Settings
from .stages import LOWER, MATRIX, OFFSET, UPPER, VECTOR, WEIGHT, Discrete

_MOST_GROWTH = 1e6  # of the adjoint; past it an open-loop rollout loses the end conditions to rounding
_FIRST_SWEEPS, _CHECK_AFTER, _MOST_SWEEPS = 3, 256, 1_000_000


class Energy:
    def __init__(self, discrete: Discrete, settings: Settings) -> None:
        self.discrete, self.settings = discrete, settings
        self.stages = stages = discrete.stages()
        n, width, last = stages.n, stages.matrices.shape[2], stages.lookup[-2]
        count = len(discrete.layout.templates[-1].rows)
        rows = stages.vectors[last[VECTOR], n + width + 1 :][: 4 * count].reshape(count, 4)
        fixed = rows[:, LOWER] == rows[:, UPPER]
        self.ends = stages.matrices[last[MATRIX], n + width : n + width + count, :n][fixed]
        self.wanted = (rows[:, UPPER] - rows[:, OFFSET])[fixed]
        unbounded = (rows[:, LOWER] == -np.inf) & (rows[:, UPPER] == np.inf)
        size, rank = (len(stages.lookup) - 2) * (width - n), len(self.wanted)
        self.sets = kernels.Sets(np.empty((rank, size)), self.wanted.copy(), *np.empty((4, size)))
        self.constant, growth = eliminate_states(stages, self.ends.copy(), self.sets)
        self.suitable = bool((fixed | unbounded).all() and (rows[:, WEIGHT] == np.inf).all())
        self.suitable &= bool(np.isfinite(self.constant)) and not len(stages.free)
        self.suitable &= growth <= _MOST_GROWTH * np.abs(self.ends).max(initial=0)
        self.mixing = np.eye(rank)
        self.x, self.v = np.zeros((2, size))
        self._miss = np.full(rank, np.nan)

    def solve(self) -> Result | None:
        """None if the problem needs the general method, to solve it or to say why it is infeasible."""
        kernels.orthonormalise(self.sets.basis, self.sets.target, self.mixing)
        if self.settings.iteration.plain:
            return self._plain()
        self._sweep(_FIRST_SWEEPS, 0.0)
        found = self._newton(self._multipliers(), self.v)
        if found is None:
            return None
        trajectory, miss = self._roll_out(self.v)
        if not miss <= self.settings.feasibility / 10:
            return None
        return self._result(
            trajectory, self.v, *found, "The end conditions hold and the duality gap is closed."
        )

    def _sweep(self, limit: int, tol: float) -> bool:
        rule = self.settings.iteration
        numbers, dykstra = np.array([rule.lam, rule.beta, rule.gamma]), rule.method == "dykstra"
        done, settled = kernels.sweeps(
            self.sets, self.x, self.v, self._miss, numbers, dykstra, rule.swap, tol, limit
        )
        self.settings.counts["sweeps"] += done
        return bool(settled)

    def _multipliers(self) -> Array:
        if self.settings.iteration.method == "dykstra":
            return self.sets.basis @ self.x  # type: ignore[no-any-return]
        return -self.settings.iteration.step * self._miss

    def _newton(self, multipliers: Array, v: Array) -> tuple[Array, float] | None:
        multipliers = multipliers.copy()
        value, steps = kernels.ascend(self.sets, multipliers, v)
        self.settings.counts["newton_steps"] += 0 if self.settings.iteration.plain else steps
        return None if np.isnan(value) else (multipliers, value)

    def _plain(self) -> Result | None:
        settings, tol, checked = self.settings, self.settings.tol, False
        scratch, before = np.empty(len(self.v)), settings.counts["sweeps"]
        while True:
            settled = self._sweep(max(1, min(64, 20_000_000 // len(scratch))), tol)
            done, multipliers = settings.counts["sweeps"] - before, self._multipliers()
            value, apart = kernels.dual(
                self.sets, multipliers, scratch, np.empty((len(multipliers) + 1, len(multipliers)))
            )
            stopped = settings.monitor.stop or done >= _MOST_SWEEPS
            if (settled or done >= _CHECK_AFTER) and not (checked or stopped):
                apart, checked = apart or self._newton(multipliers, scratch) is None, True
            if apart:
                return None
            if settled or stopped:
                in_box = np.minimum(np.maximum(self.v, self.sets.lower), self.sets.upper)
                dykstra = settings.iteration.method == "dykstra"
                v = in_box if not dykstra or settings.iteration.swap else scratch
                trajectory, miss = self._roll_out(v)
                if settled and miss <= settings.feasibility:
                    return self._result(
                        trajectory, v, multipliers, value, f"No control moves by more than {tol:.3g}."
                    )
                if stopped:
                    why = settings.monitor.why if settings.monitor.stop else f"{done} iterations"
                    status = Status.feasible if miss <= settings.feasibility else Status.failed
                    message = f"Stopped by {why}, with the end conditions missed by {miss:.3g}."
                    return Result(self.discrete, status, message, trajectory, bound=value + self.constant)
                if tol < 1e-15 * np.abs(trajectory.arcs[0].u).max() + 1e-300:
                    return None
                tol /= 4
            settings.monitor.update()

    def _roll_out(self, v: Array) -> tuple[Trajectory, float]:
        source, t = self.discrete.layout.source, self.discrete.t
        x, u = np.empty((len(t), source.n)), np.empty((len(t), source.problem.nu))
        roll_out(self.stages, self.sets, v, x, u)
        miss = np.abs(self.ends @ x[-1] - self.wanted).max(initial=0)
        return Trajectory((Arc(t.copy(), x, u),), np.zeros(0), source.scheme, source.quadrature), float(miss)

    def _result(
        self, trajectory: Trajectory, v: Array, multipliers: Array, dual: float, message: str
    ) -> Result:
        stages, last = self.stages, -multipliers @ self.mixing @ self.ends

        def costate() -> Array:
            rows = np.zeros((len(stages.lookup) - 1, stages.n))
            rows[-1] = last
            roll_back(stages, rows)
            return rows

        cost = self.constant + float(np.einsum("i,i", v, v)) / 2
        bound = min(dual + self.constant, cost) - 1e-12 * (abs(dual) + abs(self.constant))
        return Result(
            self.discrete, Status.optimal, message, trajectory, cost, bound, costate, stats={"form": "energy"}
        )


def least_energy(discrete: Discrete, settings: Settings) -> Result | None:
    energy = Energy(discrete, settings)
    return energy.solve() if energy.suitable else None
