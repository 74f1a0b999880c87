"""The convex problem about one iterate, in steps d that are scaled by the sizes of the variables::

    minimise    g'd + d'Hd / 2 + weight * (|v| + the violations of the linearised constraints)
    subject to  d[k + 1] = F d[k] + defect[k] + v[k],  the bounds,  |d| <= radius

The virtual controls v keep it feasible. H is the Lagrangian's Hessian less a part of its negative curvature:
all of it, or so much that the Riccati pivots stay positive, which is convexity along the constraints.
"""

from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.results import Settings
from ocdsl.backends.splitting.solver import Solver
from ocdsl.backends.splitting.workspace import LOWER, SLOT, SOLVED, UPPER, WEIGHT, Stages
from ocdsl.numerics.initialization.starting import durations

from .transcription import SmoothStages

_TOL = 1e-8  # a virtual control that should vanish must end far below the step


@dataclass(frozen=True, eq=False)
class ConvexStep:
    d: Array
    cost: float
    """The change of the cost that the model predicts."""
    violations: Array
    """The virtual controls and the violations that it predicts."""
    prices: Array
    """The sizes of their multipliers."""
    weights: Array
    """The multipliers of the stages' outputs, in the model's units."""
    start_costate: Array
    solved: bool


class Scaled:
    """A transcription with sizes for its variables and its constraints, which fix the merit function."""

    def __init__(self, nlp: SmoothStages, z: Array, sizes: Array) -> None:
        self.nlp, self.sizes, n = nlp, sizes, nlp.n
        jacobians = nlp.derivatives(z, np.zeros((len(z), n + 1 + nlp.used.shape[1])))[0]
        reach, by_slot = (
            np.nan_to_num(np.abs(jacobians[:, n + 1 :]) @ sizes, posinf=0),
            np.zeros(nlp.slots.max(initial=0) + 1),
        )
        np.maximum.at(by_slot, nlp.slots, reach)
        self.output_sizes = np.ones(jacobians.shape[:2])
        self.output_sizes[:, :n], self.output_sizes[:, n + 1 :] = (
            sizes[:n],
            np.where(by_slot > 0, by_slot, 1)[nlp.slots],
        )
        self.lower, self.upper = (side / self.output_sizes[:, n + 1 :] for side in (nlp.lower, nlp.upper))

    def residuals(self, z: Array) -> Array:
        """The scaled outputs, with defects in place of the next states."""
        outputs = self.nlp.values(z)
        outputs[:-1, : self.nlp.n] -= z[1:, : self.nlp.n]
        return outputs / self.output_sizes

    def violations(self, residuals: Array) -> Array:
        rows = residuals[:, self.nlp.n + 1 :]
        beyond = np.maximum(np.maximum(rows - self.upper, self.lower - rows), 0) * ~self.nlp.hard
        return np.hstack([np.abs(residuals[:, : self.nlp.moving]), beyond])


class ConvexModel:
    """With no `weights` it has no cost but the step's length, and so projects onto the constraints."""

    def __init__(
        self, scaled: Scaled, z: Array, weights: Array | None, settings: Settings, removed: float = 1.0
    ) -> None:
        self.scaled, self.z, self.settings = scaled, z, settings
        nlp, sizes, (count, width) = scaled.nlp, scaled.sizes, z.shape
        jacobians, hessians = nlp.derivatives(z, 0 * scaled.output_sizes if weights is None else weights)
        # A kink or a root may have no derivative just here. The ratio of the merits judges the step anyway.
        jacobians = np.nan_to_num(jacobians * sizes / scaled.output_sizes[..., None], posinf=0, neginf=0)
        values, vectors = np.linalg.eigh(np.nan_to_num(hessians * sizes * sizes[:, None], posinf=0, neginf=0))
        self._convex, self._concave = (
            vectors * part[:, None] @ vectors.transpose(0, 2, 1)
            for part in (values.clip(min=0), values.clip(max=0))
        )
        self.jacobians, n, virtual = jacobians, nlp.n, nlp.moving
        if weights is None:
            jacobians[:, n], self._convex[:] = 0, np.eye(width) / count
        self.slope = float(np.abs(jacobians[:, n]).sum())
        self.variation = self.slope + float(np.trace(self._convex.sum(axis=0))) / 2
        """How much the cost can change when each variable moves by its size; `slope` is its first order."""
        self.removed = removed if values.min() < -1e-12 * values.max() else 1.0
        """The part of the negative curvature that is left out. It grows when a pivot is negative."""
        full = width + virtual
        self._matrices = np.zeros((count, n + 2 * full + nlp.used.shape[1], full))
        self._matrices[:, :n, :width], self._matrices[:, :virtual, width:] = jacobians[:, :n], np.eye(virtual)
        self._matrices[:, n + full : n + 2 * full] = np.eye(full)
        self._matrices[:, n + 2 * full :, :width] = jacobians[:, n + 1 :]

    def linearised(self, residuals: Array, d: Array) -> Array:
        """The residuals after a step, to first order."""
        moved = residuals + (self.jacobians @ d[..., None])[..., 0]
        moved[:-1, : self.scaled.nlp.n] -= d[1:, : self.scaled.nlp.n]
        return moved  # type: ignore[no-any-return]

    def solve(self, residuals: Array, radius: float, weight: float) -> ConvexStep:
        nlp, width = self.scaled.nlp, self.z.shape[1]
        while True:
            hessians = self._convex + (1 - self.removed) * self._concave
            self._matrices[:, nlp.n : nlp.n + width, :width] = hessians
            solver = Solver(self._stages(residuals, radius, weight), self.settings)
            solver.work.z[:, width:] = -residuals[:, : nlp.moving]  # no step: the virtual controls do it all
            solver.state["off_dynamics"], solver.state["doubtful"], solver.state["tol"] = (
                False,
                self.removed < 1,
                _TOL,
            )
            solver.scaled, solver.floors = True, min(radius, 1.0)
            solver.scales.sizes[:] = solver.floors
            if self.settings.iteration.sweeps and self.removed == 1:
                solver.sweep(self.settings.iteration.sweeps)
            solved = solver.barrier(patience=4) == SOLVED
            if solved or self.removed == 1:
                break
            self.removed = min(1.0, 8 * self.removed)
        d = np.clip(np.nan_to_num(solver.work.z[:, :width]), -radius, radius)
        weights = np.ones(residuals.shape)
        weights[:-1, : nlp.n], weights[-1, : nlp.n] = solver.work.costate[1:], 0
        weights[:, nlp.n + 1 :] = solver.rows.y.reshape(len(d), -1)[:, width + nlp.moving :]
        weights = np.nan_to_num(weights, posinf=0, neginf=0)
        prices = np.abs(np.delete(weights, np.s_[nlp.moving : nlp.n + 1], axis=1))
        prices[:, nlp.moving :][nlp.hard] = 0
        cost = float(np.sum(d * (self.jacobians[:, nlp.n] + (hessians @ d[..., None])[..., 0] / 2)))
        violations, start = (
            self.scaled.violations(self.linearised(residuals, d)),
            solver.work.costate[0] / self.scaled.sizes[: nlp.n],
        )
        return ConvexStep(d, cost, violations, prices, weights / self.scaled.output_sizes, start, solved)

    def _stages(self, residuals: Array, radius: float, weight: float) -> Stages:
        """The rows are the trust region, the virtual controls, and then the constraints."""
        scaled, nlp, (count, forms, full) = self.scaled, self.scaled.nlp, self._matrices.shape
        n, width, rows = nlp.n, self.z.shape[1], forms - nlp.n - full
        vectors = np.zeros((count, n + full + 1 + 4 * rows))
        vectors[:, : nlp.moving], vectors[:, n : n + width] = residuals[:, : nlp.moving], self.jacobians[:, n]
        table = vectors[:, n + full + 1 :].reshape(count, rows, 4)
        table[:, :width] = 0, -radius, radius, np.inf
        table[1:, nlp.moving : n] = 0, -np.inf, np.inf, np.inf  # a constant is held at the first stage
        # A duration may at most halve: at zero no control has an effect, and the iteration would stay there.
        timing = nlp.moving + np.flatnonzero(durations(nlp.layout.source.problem))
        table[0, timing, LOWER] = -np.minimum(
            radius, np.abs(self.z[0, timing]) / scaled.sizes[timing] / 2 + 1e-9
        )
        table[:, width:full, WEIGHT] = weight
        values = residuals[:, n + 1 :]  # a bound outside the trust region would only slow the solve
        table[:, full:, LOWER] = np.where(
            scaled.lower - values > -self._reach(radius), scaled.lower - values, -np.inf
        )
        table[:, full:, UPPER] = np.where(
            scaled.upper - values < self._reach(radius), scaled.upper - values, np.inf
        )
        table[:, full:, WEIGHT] = np.where(
            nlp.hard | np.isinf(table[:, full:, LOWER:WEIGHT]).all(axis=2), np.inf, weight
        )
        lookup = np.outer(np.arange(count + 1), [0, 1, 1, rows]).astype(np.int32)
        spans = np.zeros((1, forms, 2), dtype=np.int32)
        spans[0, :, 1] = np.repeat([full, width, 0, 0, width], [n, width, full - width, full, rows - full])
        spans[0, n + full : n + 2 * full] = np.arange(full)[:, None] + [0, 1]
        slots, columns = np.arange(rows), np.arange(full)
        kinds, shares = np.outer(slots, np.arange(3) == SLOT)[None], np.where(columns < n, 1.0, 1 / count)
        return Stages(
            n,
            lookup,
            self._matrices,
            vectors,
            kinds,
            spans,
            nlp.free,
            np.zeros(n),
            slots,
            np.full(rows, 1 / count),
            columns,
            shares,
        )

    def _reach(self, radius: float) -> Array:
        return 1.01 * radius * np.abs(self.jacobians[:, self.scaled.nlp.n + 1 :]).sum(axis=2) + 1e-12  # type: ignore[no-any-return]
