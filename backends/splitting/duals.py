"""Costates, multipliers by name, the Hamiltonian and sensitivities, all computed on first use."""

from collections.abc import Callable

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.formulation.lifting import Bound
from ocdsl.backends.splitting.formulation.stages import Discrete, Layout
from ocdsl.compiler.analysis.convex_terms import Kind
from ocdsl.numerics.discretization import schemes
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.native.rows import RowFunction

from .workspace import FIRST_ROW, LOWER, OFFSET, UPPER, VECTOR, WEIGHT


def adjoint(discrete: Discrete, z: Array, y: Array) -> Array:
    """The costates of a condensed problem, by the open-loop recursion."""
    layout, n = discrete.layout, discrete.layout.source.n
    costate = np.zeros((len(z) + 1, n))
    for run in reversed(layout.runs):
        linear, h = layout.templates[run.template].linear.function, discrete.step(run)
        arguments = linear.sx_in()
        weights = ca.SX.sym("weights", linear.numel_out(0))
        product = ca.densify(ca.jtimes(linear(*arguments), arguments[-1], weights, True))
        transposed = RowFunction(ca.Function("transposed", [*arguments, weights], [product]))
        for k in reversed(range(run.first, run.first + run.count)):
            rows = y[layout.lookup[k, FIRST_ROW] : layout.lookup[k + 1, FIRST_ROW]]
            prices = np.r_[costate[k + 1], z[k], rows]
            pulled = transposed(discrete.t[k : k + 1], h, discrete.p, z[k], prices)[0][0]
            costate[k] = pulled[:n] + discrete.vectors[layout.lookup[k, VECTOR], n : 2 * n]
    return costate[:-1]


def _lagrangian(discrete: Discrete, z: Array, costate: Array) -> tuple[float, Array]:
    """The cost and the priced dynamics; and the value, the bounds and the weight of each row."""
    layout, n, width = discrete.layout, discrete.layout.source.n, z.shape[1]
    total, ahead, rows = float(costate[0] @ discrete.start), np.vstack([costate[1:], np.zeros(n)]), []
    for run in layout.runs:
        template, stages = layout.templates[run.template], slice(run.first, run.first + run.count)
        forms = template.linear(discrete.t[stages, None], discrete.step(run), discrete.p, z[stages])[0]
        offsets = discrete.vectors[layout.lookup[stages, VECTOR]]
        total += np.sum(ahead[stages] * (forms[:, :n] + offsets[:, :n])) + offsets[:, n + width].sum()
        total += np.sum(z[stages] * (forms[:, n : n + width] / 2 + offsets[:, n : n + width]))
        rows.append(offsets[:, n + width + 1 :][:, : 4 * len(template.rows)].reshape(-1, 4))
        rows[-1][:, OFFSET] += forms[:, n + width :].ravel()
    return total, np.concatenate(rows)


def sensitivity(discrete: Discrete, z: Array, y: Array, costate: Array) -> Array:
    """By the envelope theorem, the derivative of the Lagrangian at the solution."""
    values, lower, upper, weights = _lagrangian(discrete, z, costate)[1].T
    soft, beyond = np.isfinite(weights), (values > upper) * 1.0 - (values < lower)
    # What stays fixed in a weighted row is the part of its weight that it pays.
    parts = np.where(soft, np.divide(y, weights, out=beyond, where=weights > 0), y)
    side = np.where(parts > 0, UPPER, LOWER)

    def at(p: Array) -> float:
        total, rows = _lagrangian(Discrete(discrete.layout, p), z, costate)
        past = rows[:, OFFSET] - np.nan_to_num(rows[np.arange(len(y)), side], posinf=0, neginf=0)
        return total + float((parts * np.where(soft, rows[:, WEIGHT], 1)) @ past)

    return gradient(at, discrete.p)


def gradient(function: Callable[[Array], float], p: Array) -> Array:
    """In central differences, with a step near the cube root of the rounding error."""
    slopes = np.zeros(len(p))
    for i in np.flatnonzero(np.isfinite(p)):
        move = np.zeros(len(slopes))
        move[i] = 1e-5 * (abs(p[i]) or 1.0)
        slopes[i] = (function(p + move) - function(p - move)) / (2 * move[i])
    return slopes


def hamiltonian(mesh: Layout, p: Array, trajectory: Trajectory, costate: Array) -> Array:
    source, rows = mesh.source, []
    problem, form = source.problem, source.lifted.form
    weights = form.running_weights
    for i, use in enumerate(form.totals):
        weights = weights + costate[-1, problem.nx + i] * use.weights
    prices = np.array(ca.Function("weights", [problem.p], [weights]).call([p])[0]).ravel()
    for phase, arc in enumerate(trajectory.arcs):
        rates = RowFunction(schemes.rates(problem, phase))
        slopes, integrands = rates(arc.t[:, None], arc.x, arc.u, trajectory.w, p)
        here = mesh.starts[phase] + (np.arange(len(arc.t)) + problem.discrete).clip(0, len(arc.t) - 1)
        rows.append((costate[here, : problem.nx] * slopes).sum(axis=1) + integrands @ prices)
    return np.concatenate(rows)


def multipliers(mesh: Layout, t: Array, y: Array) -> dict[str, Array]:
    """By a bounded variable's name or a constraint's label. Along the path, per unit of time.

    A constraint that is not affine is listed if it is one absolute value or one norm.
    """
    source, (stages, slots) = mesh.source, mesh.row_places
    problem, count = source.problem, len(t)
    lengths = np.diff(t, append=t[-1])
    ends = np.array(mesh.starts[1:]) - 1
    lengths[ends] = lengths[ends - 1]
    table = np.zeros((count, len(source.owners)))
    table[stages, slots] = y / np.where(source.running[slots], lengths[stages], 1)
    named = {b.name: np.zeros((count, *b.shape)) for b in (*problem.states, *problem.controls)}
    named |= {block.name: np.zeros(block.shape) for block in problem.statics}
    found: dict[str, list[Array]] = {}
    first = 0
    for term in dict.fromkeys(source.owners):
        values, running = table[:, first : first + term.rows.numel()], source.running[first]
        first += term.rows.numel()
        if isinstance(term, Bound):
            if term.variable in problem.statics:
                named[term.variable].reshape(-1)[term.component] = values.sum()
            elif running:
                named[term.variable].reshape(count, -1)[:, term.component] += values[:, 0]
        elif term.label:
            if term.kind == Kind.cone:
                values = -values[:, :1]
            elif not term.lower.is_zero():
                values = np.abs(values)
            found.setdefault(term.label, []).append(values if running else values.sum(axis=0))
    for label, parts in found.items():
        if label not in source.compound and len({part.shape for part in parts}) == 1:
            total = np.sum(parts, axis=0)
            named[label] = total[..., 0] if total.shape[-1] == 1 else total
    return named
