"""Costates, multipliers and sensitivities from the dual solution of a linear program."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import row_slices
from ocdsl.numerics.discretization.schemes import defect, rates
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.native.rows import RowFunction

from .form import Form
from .lowering import Settings, lower
from .program import Entries
from .transcription import Transcription

_STEP = 1e-7  # near the root of the rounding error, where a one-sided difference is most accurate


@dataclass(frozen=True, eq=False)
class Duals:
    """The Lagrangian is ``cost + on_rows @ rows``, and `on_bounds` is positive at an upper bound."""

    transcription: Transcription
    form: Form
    trajectory: Trajectory
    values: Array
    on_rows: Array
    on_bounds: Array

    def as_arguments(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("costate", "hamiltonian", "multipliers", "sensitivity")
        }

    @cached_property
    def _pull(self) -> Array:
        """The gradient of the Lagrangian without the dynamics and the bounds, by the program's columns."""
        program, weights = self.transcription.program, np.append(self.on_rows, 1.0)
        for rows in self.transcription.defect_rows:
            weights[rows] = 0.0
        entries = Entries.stacked([*(each for each, _ in program.rows), program.objective])
        rows = np.where(entries.rows == program.height, -1, entries.rows)
        return np.bincount(entries.columns, weights[rows] * entries.values, program.size)

    def costate(self) -> Array:
        """The gradient of the cost to go. At a node, it balances the step that ends there."""
        found, problem, parts = self.transcription, self.transcription.problem, []
        forces = self.form.spread(self.on_bounds)
        t, x, u, w, p = problem.stage_arguments
        h, end, weights = ca.SX.sym("h"), ca.SX.sym("end", problem.nx), ca.SX.sym("m", problem.nx)
        for phase, arc in enumerate(self.trajectory.arcs):
            step = defect(problem, found.grid.scheme, found.grid.quadrature, phase)
            residual, gain = step.call([t, h, x, end, u, w, p])
            terms = ca.dot(weights, residual) + ca.dot(ca.SX(ca.DM(self._weights)), gain)
            slope = ca.Function(
                "costate", [t, h, x, end, u, w, p, weights], [ca.densify(-ca.gradient(terms, end))]
            )
            times, first = arc.t[:, None], [state.columns[found.nodes[phase][0]] for state in found.x]
            stages = (
                times[:-1],
                np.diff(times, axis=0),
                arc.x[:-1],
                arc.x[1:],
                arc.u[:-1],
                self.trajectory.w,
                found.p,
            )
            parts += [
                -forces[first] - self._pull[first],
                *RowFunction(slope)(*stages, self.on_rows[found.defect_rows[phase]]),
            ]
        return np.vstack(parts)

    @property
    def _weights(self) -> Array:
        """What a unit of each integral costs."""
        return self._pull[self.transcription.totals[: self.transcription.problem.nq]]  # type: ignore[no-any-return]

    def hamiltonian(self) -> Array:
        found, problem, parts = self.transcription, self.transcription.problem, []
        costates = self.costate()
        for phase, arc in enumerate(self.trajectory.arcs):
            dynamics, integrands = RowFunction(rates(problem, phase))(
                arc.t[:, None], arc.x, arc.u, self.trajectory.w, found.p
            )
            costate = costates[found.nodes[phase]]
            if problem.discrete:
                costate = np.vstack([costate[1:], costate[-1:]])
            parts.append((costate * dynamics).sum(axis=1) + integrands @ self._weights)
        return np.concatenate(parts)

    def multipliers(self) -> dict[str, Array]:
        """Along the path they are densities in time."""
        found, problem, forces = (
            self.transcription,
            self.transcription.problem,
            self.form.spread(self.on_bounds),
        )
        lengths = np.concatenate(
            [np.diff(arc.t)[[*range(len(arc.t) - 1), -1]] for arc in self.trajectory.arcs]
        )[:, None]
        named: dict[str, Array] = {}
        for phase, nodes, rows in zip(problem.phases, found.nodes, found.path_rows, strict=True):
            for label, columns in row_slices(phase.path):
                values = named.setdefault(label, np.zeros((len(lengths), columns.stop - columns.start)))
                if values.shape[1] == columns.stop - columns.start:
                    values[nodes] += np.where(rows < 0, 0.0, self.on_rows[rows])[:, columns] / lengths[nodes]
        named = {label: values[:, 0] if values.shape[1] == 1 else values for label, values in named.items()}
        on_states, on_controls = (
            np.column_stack([forces[x.columns] for x in found.x]),
            np.zeros((len(lengths), problem.nu)),
        )
        on_states[[0, -1]] = 0.0  # what holds the ends is the costate there
        for i, control in enumerate(found.u):
            on_controls[np.concatenate([nodes[:-1] for nodes in found.nodes]), i] = forces[control.columns]
        for layout, table in ((problem.states, on_states), (problem.controls, on_controls)):
            named |= {b.name: (table / lengths)[:, b.slice].reshape(-1, *b.shape) for b in layout}
        on_statics = np.array([forces[static.columns[0]] for static in found.w])
        named |= {block.name: on_statics[block.slice].reshape(block.shape) for block in problem.statics}
        boundary = self.on_rows[found.boundary_rows]
        return named | {
            label: np.squeeze(boundary[columns]) for label, columns in row_slices(problem.constraints)
        }

    def sensitivity(self) -> Array:
        """The Lagrangian's derivative by each parameter; NaN where a change alters the program's shape."""
        found, base = self.transcription, self._lagrangian(self.form)
        slopes = np.full(len(found.p), np.nan)
        for i in np.flatnonzero(np.isfinite(found.p)):
            p = found.p.copy()
            p[i] += _STEP * (abs(p[i]) or 1.0)
            form = lower(Transcription(found.problem, found.grid, p, True).program, Settings())
            if form.matrix.shape == self.form.matrix.shape:
                slopes[i] = (self._lagrangian(form) - base).sum() / (p[i] - found.p[i])
        return slopes

    def _lagrangian(self, form: Form) -> Array:
        """Its terms, which are subtracted before they are summed, to lose fewer digits."""
        limits = np.where(self.on_bounds > 0, form.upper, form.lower)
        slacks = np.concatenate([form.matrix @ self.values - form.row_upper, self.values - limits])
        weights = np.concatenate([self.on_rows, self.on_bounds])
        return np.concatenate(
            [form.cost * self.values, [form.offset], weights * np.where(np.isfinite(slacks), slacks, 0)]
        )
