"""Making every term of a convex problem local to one stage, by carrying more states along.

Static unknowns, the levels of peaks and the epigraphs of boundary terms become constant states with a free
start. An integral inside a constraint is gathered by a state that starts at zero. Where one term reads
several instants, constant states copy the earlier ones.
"""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocdsl.compiler.analysis.convex import ConvexForm
from ocdsl.compiler.analysis.convex_terms import Kind, Term
from ocdsl.compiler.analysis.structure import is_polynomial
from ocdsl.compiler.problem import Box, Layout, Problem
from ocdsl.compiler.sx import symbols_used


@dataclass(frozen=True)
class Site:
    """An instant. The control at the end of a phase belongs to the `last_interval`."""

    phase: int
    fraction: float
    last_interval: bool = False


@dataclass(frozen=True, eq=False)
class Bound(Term):
    """The bounds of one component of a variable."""

    variable: str = ""
    component: int = 0


@dataclass(frozen=True, eq=False)
class Local:
    """The cost and the terms of one site, in the symbols of a stage."""

    quadratic: ca.SX
    terms: tuple[Term, ...]


@dataclass(frozen=True, eq=False)
class Lifted:
    """The lifted state is (x, totals, constants), and the static unknowns lead the constants."""

    form: ConvexForm
    totals: ca.SX
    constants: ca.SX
    sites: dict[Site, Local]
    originals: list[ca.SX]
    origins: list[Site]
    """What each of the last constants is a copy of, and at which instant."""
    final_bounds: frozenset[int]
    """The states whose bounds at the end replace their ordinary ones."""


def bounds(box: Box, layout: Layout, symbols: ca.SX, text: str = "the bounds of {}") -> dict[int, Term]:
    """A term for each component that may have a finite bound."""
    found: dict[int, Term] = {}
    lower, upper = ca.vertsplit(ca.densify(box.lower)), ca.vertsplit(ca.densify(box.upper))
    for block in layout:
        for i in range(block.start, block.start + block.size):
            if not (lower[i].is_minus_inf() and upper[i].is_inf()):
                limits = lower[i], upper[i], ca.SX(np.inf), text.format(layout.labels[i])
                found[i] = Bound(Kind.interval, symbols[i], *limits, block.name, i - block.start)
    return found


def _same(first: ca.SX, second: ca.SX) -> bool:
    return bool(ca.is_equal(first, second, 4))


def _end_bounds(problem: Problem, box: Box, own: Box, text: str) -> dict[int, Term]:
    return {
        i: term
        for i, term in bounds(box, problem.states, problem.x, text).items()
        if not (_same(term.lower, own.lower[i]) and _same(term.upper, own.upper[i]))
    }


def lift(problem: Problem, form: ConvexForm) -> Lifted:
    first, last = Site(0, 0.0), Site(len(problem.phases) - 1, 1.0)
    totals = ca.vertcat(ca.SX(0, 1), *(use.symbol for use in form.totals))
    symbols, local, homes = [totals], [totals], [last] * totals.numel()
    for point in problem.points:
        symbols += [point.x, point.u]
        local += [problem.x, problem.u]
        homes += [Site(point.phase, point.fraction)] * problem.nx
        homes += [Site(point.phase, point.fraction, point.fraction == 1)] * problem.nu
    read, as_local = ca.vertcat(*symbols), ca.vertcat(*local)

    def used(expression: ca.SX) -> list[int]:
        return np.flatnonzero(symbols_used(expression, read)).tolist()  # type: ignore[no-any-return]

    groups = [used(term.rows) for term in form.boundary.terms]
    groups += zip(*ca.hessian(form.quadratic, read)[0].sparsity().get_triplet(), strict=True)  # type: ignore[arg-type]
    copied = sorted({i for group in groups if len({homes[j] for j in group}) > 1 for i in group})
    if not is_polynomial(form.quadratic, 2, read):  # it may be undefined with some of them at zero
        copied = sorted({*copied, *used(form.quadratic)})
    copied = [i for i in copied if homes[i] != last]
    copies = ca.SX.sym("copy", len(copied))
    terms: dict[Site, list[Term]] = {site: [] for site in homes}
    for k, i in enumerate(copied):
        zero, link = ca.SX(0), as_local[i] - copies[k]
        terms[homes[i]].append(Term(Kind.interval, link, zero, zero, ca.SX(np.inf)))
    originals, origins = [as_local[i] for i in copied], [homes[i] for i in copied]
    for k, i in enumerate(copied):
        as_local[i], homes[i] = copies[k], last

    for term in form.boundary.terms:
        site = next((homes[i] for i in used(term.rows) if homes[i] != last), last)
        terms[site].append(replace(term, rows=ca.substitute(term.rows, read, as_local)))
    starts = _end_bounds(problem, problem.initial, problem.phases[0].state_box, "the initial value of {}")
    ends = _end_bounds(problem, problem.final, problem.phases[-1].state_box, "the final value of {}")
    terms[first] += [term for term in starts.values() if not _same(term.lower, term.upper)]
    terms[last] += [*ends.values(), *bounds(problem.static_box, problem.statics, problem.w).values()]

    def share(site: Site) -> ca.SX:
        """The quadratic with the variables of all other sites at zero."""
        mask = ca.DM([float(home == site) for home in homes])
        return ca.substitute(form.quadratic, read, mask * as_local)

    sites, in_cost = {}, {homes[i] for i in used(form.quadratic)}
    for site, own in terms.items():
        if site == last:
            sites[site] = Local(share(site), tuple(own))
        elif site in in_cost:
            rest = ca.substitute(form.quadratic, read, ca.SX.zeros(read.numel()))
            sites[site] = Local(share(site) - rest, tuple(own))
        elif own:
            sites[site] = Local(ca.SX(0), tuple(own))
    constants = ca.vertcat(problem.w, *form.boundary.extras, copies)
    return Lifted(form, totals, constants, sites, originals, origins, frozenset(ends))
