"""The few kinds of stage that a discrete problem is made of, as functions of time and the parameters.

A stage has the variables z = (lifted state, controls, epigraph unknowns) and the affine forms

    next state = F z + c,    gradient of the quadratic cost = H z + g,    rows = C z + d.

The matrices are never differentiated out symbolically, which would be slow for large models: `linear`
applies them to a direction.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.convex import ConvexForm, convex_form, lower_path, lower_stage
from ocdsl.compiler.analysis.convex_terms import Kind, Lowered, Term
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import depends, rows_depending, symbols_used
from ocdsl.numerics.discretization import schemes
from ocdsl.numerics.native.rows import RowFunction

from .lifting import Site, bounds, lift


@dataclass(frozen=True, eq=False)
class Template:
    linear: RowFunction
    """(t, h, p, direction) -> (F, H, C) stacked, times the direction."""
    offsets: RowFunction
    """(t, h, p) -> c, g, the constant cost, and then d, lower, upper and weight for each row in turn."""
    rows: Array
    state_gradient: bool
    """Whether the cost may depend on the state."""
    linear_varies: bool
    offsets_vary: bool
    """Whether they depend on time."""
    linear_parameters: Array
    """A mask of the parameters that the matrices depend on."""

    @cached_property
    def pattern(self) -> tuple[Array, Array]:
        """The row and column of each entry of the stacked matrices that may be nonzero."""
        rows, columns = self.linear.function.jac_sparsity(0, 3).get_triplet()
        return np.array(rows, dtype=np.int32), np.array(columns, dtype=np.int32)


@dataclass(frozen=True, eq=False)
class _Base:
    """What all the intervals of a phase, or its end, have in common."""

    after: ca.SX
    quadratic: ca.SX
    lowered: Lowered


class Templates:
    """The templates of one problem under one scheme. Each row of each term has a slot, on every mesh."""

    def __init__(self, problem: Problem, scheme: str, quadrature: str | None) -> None:
        self.problem, self.scheme, self.quadrature = problem, scheme, quadrature
        self.lifted = lifted = lift(problem, self._form())
        self._h = ca.SX.sym("h")
        self._state = ca.vertcat(problem.x, lifted.totals, lifted.constants)
        self._first_slots: dict[Term, int] = {}
        self._bases: dict[tuple[int, bool], _Base] = {}
        for phase in range(len(problem.phases)):
            self._add_bases(phase)
        self.n: int = self._state.numel()
        self.statics = slice(first := problem.nx + lifted.totals.numel(), first + problem.nw)
        """Where the lifted state has the static unknowns."""
        self.width = self.n + problem.nu + max(len(base.lowered.extras) for base in self._bases.values())
        columns = {z.element_hash(): j for j, z in enumerate(ca.vertcat(self._state, problem.u).nonzeros())}
        self.originals = np.arange(self.width)
        """For each column, the one that it is a copy of, or else itself."""
        self.originals[self.n - len(lifted.originals) : self.n] = [
            columns[z.element_hash()] for z in lifted.originals
        ]
        running = [term for base in self._bases.values() for term in base.lowered.terms]
        instant = [term for local in lifted.sites.values() for term in local.terms]
        self.owners: list[Term] = []
        """The term of each slot."""
        for term in dict.fromkeys(running + instant):
            self._first_slots[term] = len(self.owners)
            self.owners += [term] * term.rows.numel()
        self.running = np.arange(len(self.owners)) < sum(t.rows.numel() for t in dict.fromkeys(running))
        heads = [i if t.kind == Kind.interval else self._first_slots[t] for i, t in enumerate(self.owners)]
        self.family = np.array(heads, dtype=np.int64)
        """The slot whose penalty each slot takes: the rows of a cone must share one."""
        rows = ca.vertcat(ca.SX(0, 1), *(term.rows for term in self._first_slots))
        extras = [symbol for base in self._bases.values() for symbol in base.lowered.extras]
        self.on_interval = rows_depending(rows, ca.vertcat(problem.u, *extras))
        sides = ca.densify(ca.vertcat(problem.initial.lower, problem.initial.upper))
        self.start = RowFunction(ca.Function("start", [problem.p], [sides]))
        self._built: dict[tuple[int, bool, tuple[Site, ...]], Template] = {}

    @cached_property
    def compound(self) -> set[str]:
        """The constraints that became several terms, and so have no one multiplier."""
        instant = [term for local in self.lifted.sites.values() for term in local.terms]
        groups = [base.lowered.terms for base in self._bases.values()] + [instant]
        counts = [Counter(term.label for term in terms) for terms in groups]
        return {label for count in counts for label in count if count[label] > 1}

    def get(self, phase: int, end: bool, sites: tuple[Site, ...]) -> Template:
        """The template of an interval of a phase, or of its end, with the terms of some sites added."""
        if (phase, end, sites) not in self._built:
            self._built[phase, end, sites] = self._build(phase, self._bases[phase, end], sites)
        return self._built[phase, end, sites]

    def _add_bases(self, index: int) -> None:
        problem, lifted, phase = self.problem, self.lifted, self.problem.phases[index]
        step = schemes.step(problem, self.scheme, self.quadrature, index)
        after, gains = step.call([problem.t, self._h, problem.x, problem.u, problem.w, problem.p])
        states = bounds(phase.state_box, problem.states, problem.x)
        controls = bounds(phase.control_box, problem.controls, problem.u)
        inner = Lowered([*controls.values(), *states.values()], checked=True)
        final = index == len(problem.phases) - 1
        end = Lowered([term for i, term in states.items() if not (final and i in lifted.final_bounds)])
        quadratic, increments = self._lower(index, after, gains, inner, end)
        after = ca.vertcat(after, lifted.totals + increments, lifted.constants)
        self._bases[index, False] = _Base(after, quadratic, inner)
        after = ca.vertcat(problem.x if phase.jump is None else phase.jump, lifted.totals, lifted.constants)
        self._bases[index, True] = _Base(ca.SX.zeros(after.numel()) if final else after, ca.SX(0), end)

    def _form(self) -> ConvexForm:
        return convex_form(self.problem)

    def _lower(
        self, phase: int, after: ca.SX, gains: ca.SX, inner: Lowered, end: Lowered
    ) -> tuple[ca.SX, ca.SX]:
        """Add the terms of an interval and of the end. Returns its cost, and what it adds to the totals."""
        found = lower_stage(self.problem, self.lifted.form, gains, self._h, inner)
        lower_path(self.problem, self.lifted.form, phase, inner, end=False)
        lower_path(self.problem, self.lifted.form, phase, end, end=True)
        return found

    def _row_table(self, terms: list[Term]) -> Array:
        table = [
            (
                term.kind,
                term.rows.numel() * (term.kind != Kind.interval and not i),
                self._first_slots[term] + i,
            )
            for term in terms
            for i in range(term.rows.numel())
        ]
        return np.array(table, dtype=np.int64).reshape(-1, 3)

    def _build(self, phase: int, base: _Base, sites: tuple[Site, ...]) -> Template:
        problem, extras = self.problem, base.lowered.extras
        unused = ca.SX.sym("unused", self.width - self.n - problem.nu - len(extras))
        z = ca.vertcat(self._state, problem.u, *extras, unused)
        quadratic, terms = base.quadratic, list(base.lowered.terms)
        for site in sites:
            quadratic = quadratic + self.lifted.sites[site].quadratic
            terms += self.lifted.sites[site].terms
        return self._template(phase, z, base.after, quadratic, terms)

    def _template(self, phase: int, z: ca.SX, after: ca.SX, cost: ca.SX, terms: list[Term]) -> Template:
        problem, gradient = self.problem, ca.gradient(cost, z)
        forms = ca.densify(ca.vertcat(after, gradient, *(term.rows for term in terms)))
        direction, zero = ca.SX.sym("direction", self.width), ca.SX.zeros(self.width)
        linear = ca.densify(ca.substitute(ca.jtimes(forms, z, direction), z, zero))
        details = []
        for term in terms:
            count = term.rows.numel()
            sides = ca.repmat(ca.horzcat(term.lower, term.upper, term.weight), count, 1)
            details.append(ca.vec(ca.horzcat(term.rows, sides).T))
        offsets = ca.densify(ca.substitute(ca.vertcat(after, gradient, cost, *details), z, zero))
        arguments = [problem.t, self._h, problem.p]
        return Template(
            RowFunction(ca.Function("linear", [*arguments, direction], [linear])),
            RowFunction(ca.Function("offsets", arguments, [offsets])),
            self._row_table(terms),
            depends(cost, self._state),
            depends(linear, problem.t),
            depends(offsets, problem.t),
            symbols_used(linear, problem.p),
        )
