"""A smooth problem on a mesh, with the lifted stages of the convex ones::

    minimise  sum of cost(z[k])    subject to  state[k + 1] = after(z[k]),  lower <= rows(z[k]) <= upper

The outputs of a stage are always stacked as (after, cost, rows). A stage with few rows is padded.
"""

from functools import cached_property

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.formulation.lifting import Bound
from ocdsl.backends.splitting.formulation.stages import Layout
from ocdsl.backends.splitting.formulation.templates import Template, Templates
from ocdsl.backends.splitting.results import trajectory
from ocdsl.backends.splitting.workspace import FIRST_ROW, SLOT, TEMPLATE
from ocdsl.compiler.analysis.convex import ConvexForm, Use
from ocdsl.compiler.analysis.convex_terms import Kind, Lowered, Term
from ocdsl.compiler.analysis.time_data import one_sided
from ocdsl.compiler.problem import Constraint
from ocdsl.compiler.sx import depends, rows_depending
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales
from ocdsl.numerics.native.rows import RowFunction


def _term(constraint: Constraint, rows: ca.SX) -> Term:
    lower = ca.SX(0 if constraint.equality else -np.inf)
    return Term(Kind.interval, rows, lower, ca.SX(0), ca.SX(np.inf), constraint.label)


class SmoothTemplates(Templates):
    """For a problem with no peaks. A template is taken at a given z, and not at zero.

    `offsets` is (t, h, p, z) -> the outputs and the bounds of the rows. `linear` is (t, h, p, z, weights) ->
    the Jacobian of the outputs, and the Hessian of their weighted sum. Under a free horizon, t and h are
    fractions of the phase.
    """

    @cached_property
    def compound(self) -> set[str]:
        return set()

    def _form(self) -> ConvexForm:
        problem = self.problem
        terms = [_term(constraint, constraint.residual) for constraint in problem.constraints]
        rows = ca.vertcat(ca.SX(0, 1), *(term.rows for term in terms))
        cost, weights, totals = problem.objective, ca.SX.zeros(problem.nq), []
        for i, q in enumerate(problem.q.nonzeros()):
            weight = ca.gradient(problem.objective, q)
            if depends(rows, q) or depends(weight, *problem.boundary_arguments[:-1]):
                totals.append(Use(q, ca.SX(ca.DM.eye(problem.nq)[:, i]), None, "", ""))
            else:  # an integral that the objective merely adds needs no state to gather it
                cost, weights[i] = ca.substitute(cost, q, ca.SX(0)), weight
        return ConvexForm(cost, Lowered(terms), weights, tuple(totals), ())

    def _lower(
        self, phase: int, after: ca.SX, gains: ca.SX, inner: Lowered, end: Lowered
    ) -> tuple[ca.SX, ca.SX]:
        for constraint in self.problem.phases[phase].path:
            inner.terms.append(_term(constraint, constraint.residual))
            if held := np.flatnonzero(~rows_depending(constraint.residual, self.problem.u)).tolist():
                end.terms.append(_term(constraint, constraint.residual[held]))
        form = self.lifted.form
        sums = ca.horzcat(form.running_weights, *(use.weights for use in form.totals)).T @ gains
        sums = ca.densify(sums) if gains.numel() else ca.SX.zeros(1)
        return sums[0], ca.vertcat(ca.SX(0, 1), *sums.nonzeros()[1:])

    def _template(self, phase: int, z: ca.SX, after: ca.SX, cost: ca.SX, terms: list[Term]) -> Template:
        problem, this = self.problem, self.problem.phases[phase]
        outputs = ca.densify(ca.vertcat(after, cost, *(term.rows for term in terms)))
        if problem.free_time:
            times = ca.vertcat(this.start + problem.t * this.duration, self._h * this.duration)
            outputs = ca.substitute(outputs, ca.vertcat(problem.t, self._h), times)
        limits = ca.vertcat(
            ca.SX(0, 2), *(ca.repmat(ca.horzcat(t.lower, t.upper), t.rows.numel(), 1) for t in terms)
        )
        weights, given = ca.SX.sym("weights", outputs.numel()), [problem.t, self._h, problem.p, z]
        derivatives = ca.jacobian(outputs, z).T, ca.hessian(ca.dot(weights, outputs), z)[0]
        linear = ca.Function(
            "derivatives", [*given, weights], [ca.vec(ca.densify(d)) for d in derivatives], {"cse": True}
        )
        values = ca.Function("values", given, [outputs, ca.vec(ca.densify(limits))])
        varying = np.ones(problem.p.numel(), dtype=bool)
        return Template(
            RowFunction(linear), RowFunction(values), self._row_table(terms), True, True, True, varying
        )


class CautiousTemplates(SmoothTemplates):
    """An inequality on a control and a state, or time, also holds at the end of each interval.

    The control stays while the others move, so otherwise the violation would be as large as the step.
    """

    def _lower(
        self, phase: int, after: ca.SX, gains: ca.SX, inner: Lowered, end: Lowered
    ) -> tuple[ca.SX, ca.SX]:
        problem, found = self.problem, super()._lower(phase, after, gains, inner, end)
        now, later = ca.vertcat(problem.t, problem.x), ca.vertcat(problem.t + self._h, after)
        for constraint in problem.phases[phase].path:
            rows = constraint.residual
            if (
                not constraint.equality
                and (rows_depending(rows, problem.u) & rows_depending(rows, now)).any()
            ):
                inner.terms.append(_term(constraint, ca.substitute(one_sided(problem, rows, -1), now, later)))
        return found


class SmoothStages:
    """A layout of `SmoothTemplates` at some values of the parameters."""

    def __init__(self, mesh: Layout, p: Array) -> None:
        source, problem, count = mesh.source, mesh.source.problem, mesh.starts[-1]
        self.layout, self.p, self.n, self.moving = mesh, p, source.n, source.statics.start
        """The first `moving` states have dynamics; the others are constants."""
        self._groups = [
            (template, np.flatnonzero(mesh.lookup[:-1, TEMPLATE] == i))
            for i, template in enumerate(mesh.templates)
        ]
        times = (
            mesh.mesh.fractions if problem.free_time else mesh.mesh.times(problem, np.zeros(problem.nw), p)
        )
        self._t = np.concatenate(times)[:, None]
        self._h = np.concatenate([np.diff(t, append=t[-1]) for t in times])[:, None]
        self.used = np.arange(mesh.rows.shape[1]) < np.diff(mesh.lookup[:, FIRST_ROW])[:, None]
        self.slots = mesh.rows[mesh.lookup[:-1, TEMPLATE], :, SLOT]
        self.lower, self.upper = np.full(self.used.shape, -np.inf), np.full(self.used.shape, np.inf)
        for template, stages in self._groups:
            limits = template.offsets(self._t[stages], self._h[stages], p, np.zeros(source.width))[1]
            rows = len(template.rows)
            self.lower[stages, :rows], self.upper[stages, :rows] = limits[:, :rows], limits[:, rows:]
        self._bound_variables(count)

    def _bound_variables(self, count: int) -> None:
        source, problem = self.layout.source, self.layout.source.problem
        firsts = ((problem.states, 0), (problem.statics, self.moving), (problem.controls, self.n))
        places = {block.name: first + block.start for names, first in firsts for block in names}
        owners = [places[t.variable] + t.component if isinstance(t, Bound) else -1 for t in source.owners]
        columns = np.array([*owners, -1])[self.slots]
        self.hard = self.used & (columns >= 0)
        """The rows that bound a variable. They always hold, since the model may be undefined beyond."""
        self.least, self.most = (
            np.full((count, source.width), -np.inf),
            np.full((count, source.width), np.inf),
        )
        at = np.nonzero(self.hard)[0], columns[self.hard]
        np.maximum.at(self.least, at, self.lower[self.hard])
        np.minimum.at(self.most, at, self.upper[self.hard])
        self.least[:, source.statics], self.most[:, source.statics] = problem.static_box.at(self.p)
        self.least[0, : problem.nx], self.most[0, : problem.nx] = problem.initial.at(self.p)
        self.least[0, problem.nx : self.moving] = self.most[0, problem.nx : self.moving] = 0
        self.free = np.flatnonzero(
            (self.least[0] < self.most[0])[: self.n] | (np.arange(self.n) >= self.moving)
        )

    def values(self, z: Array, begin: float = 0.0, length: float = 1.0) -> Array:
        """The outputs of all stages; `begin` and `length` pick a part of each interval."""
        outputs = np.zeros((len(z), self.n + 1 + self.used.shape[1]))
        for template, stages in self._groups:
            t, h = self._t[stages], self._h[stages]
            found = template.offsets(t + begin * h, length * h, self.p, z[stages])[0]
            outputs[stages, : found.shape[1]] = found
        return outputs

    def derivatives(self, z: Array, weights: Array) -> tuple[Array, Array]:
        """The Jacobians of the outputs, and the Hessians of their sums with these weights."""
        count, width = z.shape
        jacobians, hessians = np.zeros((count, weights.shape[1], width)), np.zeros((count, width, width))
        for template, stages in self._groups:
            size = self.n + 1 + len(template.rows)
            first, second = template.linear(
                self._t[stages], self._h[stages], self.p, z[stages], weights[stages, :size]
            )
            jacobians[stages, :size], hessians[stages] = (
                first.reshape(-1, size, width),
                second.reshape(-1, width, width),
            )
        return jacobians, hessians

    def confined(self, z: Array) -> Array:
        """The variables within their bounds, and the constants alike at all stages."""
        z = np.clip(z, self.least, self.most)
        z[:, self.moving : self.n] = z[0, self.moving : self.n]
        ends = np.array(self.layout.starts[1:]) - 1
        z[ends, self.n :] = z[ends - 1, self.n :]
        return z

    def variables(self, path: Trajectory) -> Array:
        """The stages' variables along a path on any mesh."""
        mesh, source, nx = self.layout, self.layout.source, self.layout.source.problem.nx
        z = np.zeros(self.least.shape)
        for phase, (arc, nodes) in enumerate(zip(path.arcs, mesh.mesh.fractions, strict=True)):
            stages, times = slice(*mesh.starts[phase : phase + 2]), arc.t[0] + nodes * (arc.t[-1] - arc.t[0])
            z[stages, :nx] = path.sample(phase, times)[0]
            z[stages, self.n :] = path.sample(phase, times + np.diff(times, append=times[-1]) / 2)[1]
        z[:, source.statics] = path.w
        z = self.confined(z)
        z[1:, nx : self.moving] = self.values(z)[:-1, nx : self.moving].cumsum(axis=0)
        for column, site in zip(range(source.statics.stop, self.n), source.lifted.origins, strict=True):
            stage = mesh.starts[site.phase] + mesh.mesh.node(site.phase, site.fraction) - site.last_interval
            z[:, column] = z[stage, source.originals[column]]
        return z

    def sizes(self, z: Array, scales: Scales) -> Array:
        """A size for each column. That of a total is what the others could add to it."""
        source, nx = self.layout.source, self.layout.source.problem.nx
        sizes = np.zeros(source.width)
        sizes[:nx], sizes[source.statics], sizes[self.n :] = (
            scales.x,
            np.maximum(scales.w, abs(z[0, source.statics])),
            scales.u,
        )
        if self.moving > nx:
            jacobians = self.derivatives(z, np.zeros((len(z), self.n + 1 + self.used.shape[1])))[0]
            gathered = np.nan_to_num(np.abs(jacobians[:, nx : self.moving]) @ sizes, posinf=0).sum(axis=0)
            gathered = np.maximum(gathered, np.abs(z[:, nx : self.moving]).max(axis=0))
            sizes[nx : self.moving] = np.where(gathered > 0, gathered, 1.0)
        return sizes[source.originals]  # type: ignore[no-any-return]

    def times(self, z: Array) -> Array:
        source = self.layout.source
        return np.concatenate(self.layout.mesh.times(source.problem, z[0, source.statics], self.p))

    def trajectory(self, z: Array) -> Trajectory:
        boxes = [phase.control_box.at(self.p) for phase in self.layout.source.problem.phases]
        return trajectory(self.layout, self.times(z), z, boxes)
