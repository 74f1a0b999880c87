"""Whether a problem is linear-convex, and its form as quadratics and simple sets if it is.

The class: affine dynamics over fixed times; costs and inequalities built from convex quadratics, norms and
maxima; affine equalities. `nonconvexities` is the entry point, and it is cached.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Constraint, Problem
from ocdsl.compiler.sx import depends, rows_depending, symbols_used

from .convex_terms import Condition, Kind, Lowered, Lowering, NotConvexError, Term
from .structure import is_polynomial, quote
from .time_data import sample_times

_CANCELLATION = 1e-14  # what is left of terms that cancel on paper, as a part of their size
_ROUNDING = 1e-10  # how negative rounding can make an eigenvalue of a matrix with a unit diagonal


@dataclass(frozen=True, eq=False)
class Use:
    """An unknown of the boundary terms that lies above ``weights @ q``, or above one peak."""

    symbol: ca.SX
    weights: ca.SX
    peak: int | None
    place: str
    label: str


@dataclass(frozen=True, eq=False)
class ConvexForm:
    """The objective and the constraints at instants, lowered.

    They are in terms of the points, the static unknowns, `boundary.extras`, and the symbols of `totals` and
    `peaks`. The running terms depend on the scheme: `lower_stage` gives them.
    """

    quadratic: ca.SX
    boundary: Lowered
    running_weights: ca.SX
    """The objective also holds ``running_weights @ q``."""
    totals: tuple[Use, ...]
    peaks: tuple[Use, ...]


def nonconvexities(problem: Problem, p: Array | None = None) -> list[str]:
    """Why the problem is not linear-convex at these parameters (its defaults); empty if it is."""
    reasons, _, checks = _analysis(problem)
    p = problem.defaults if p is None else p
    return reasons or [reason for check in checks if (reason := check(p))]


def convex_form(problem: Problem) -> ConvexForm:
    """The form of a problem for which `nonconvexities` is empty."""
    form = _analysis(problem)[1]
    assert form is not None
    return form


def lower_stage(
    problem: Problem, form: ConvexForm, gains: ca.SX, h: ca.SX, lowered: Lowered
) -> tuple[ca.SX, ca.SX]:
    """An interval's quadratic cost and what it adds to each total, from its length and its gain in q."""
    unknowns = ca.vertcat(problem.x, problem.u, problem.w)
    rules = Lowering(_weighted(form.running_weights, gains), unknowns, lowered, "the cost")
    cost, increments = rules.cost(rules.rows[0]), [ca.SX(0, 1)]
    for use in form.totals:
        gain = _weighted(use.weights, gains)
        rules = Lowering(gain, unknowns, lowered, use.place, use.label)
        if not rules.is_affine(rules.rows[0]):
            rate = rules.new_unknown()
            rules.constrain(rules.rows[0], 1 / h, -rate)
            gain = h * rate
        increments.append(gain)
    return cost, ca.vertcat(*increments)


def lower_path(problem: Problem, form: ConvexForm, phase: int, lowered: Lowered, *, end: bool) -> None:
    """Add the path constraints and peaks of a node. At the `end`, those with a control do not hold."""
    this, unknowns = problem.phases[phase], ca.vertcat(problem.x, problem.u, problem.w)
    for constraint in this.path:
        rows = np.flatnonzero(~(rows_depending(constraint.residual, problem.u) & end)).tolist()
        if rows:
            _lower_constraint(constraint, constraint.residual[rows], unknowns, lowered, {})
    for use in form.peaks:
        peak = this.peaks[use.peak]
        if not (peak.is_constant() and float(peak) == -np.inf) and not (end and depends(peak, problem.u)):
            rules = Lowering(peak, ca.vertcat(unknowns, use.symbol), lowered, use.place, use.label)
            rules.constrain(rules.rows[0], rest=-use.symbol)


def _weighted(weights: ca.SX, gains: ca.SX) -> ca.SX:
    return ca.densify(ca.dot(weights, gains)) if gains.numel() else ca.SX(0)


Check = Callable[[Array], str | None]


def _analysis(problem: Problem) -> tuple[list[str], ConvexForm | None, list[Check]]:
    def build() -> tuple[list[str], ConvexForm | None, list[Check]]:
        if reasons := list(_nonlinearities(problem)):
            return reasons, None, []
        try:
            form, running = _lower_boundary(problem), Lowered()
            for index, phase in enumerate(problem.phases):
                lower_stage(problem, form, phase.integrands, ca.SX(1), running)
                lower_path(problem, form, index, running, end=False)
        except NotConvexError as error:
            return [str(error)], None, []
        checks = []
        for condition in form.boundary.conditions + running.conditions:
            matrix = condition.matrix
            if matrix.is_scalar() and matrix.is_constant() and float(matrix) >= 0:
                continue
            check = _check(problem, condition)
            varies = depends(matrix, problem.p) or depends(matrix, problem.t)
            if varies:
                checks.append(check)
            elif reason := check(problem.defaults):
                reasons.append(reason)
        return list(dict.fromkeys(reasons)), form, checks

    return problem.cached("convexity", build)


def _nonlinearities(problem: Problem) -> Iterator[str]:
    if problem.free_time:
        yield "the horizon is free, and multiplies the dynamics"
    for label, values in zip(problem.controls.labels, problem.control_values, strict=True):
        if values is not None:
            yield f"the control {label} takes its values in a finite set, which is not convex"
    unknowns = ca.vertcat(problem.x, problem.u, problem.w)
    for phase in problem.phases:
        for what, column in (("equation", phase.dynamics), ("jump", phase.jump)):
            if column is not None:
                rules = Lowering(column, unknowns, Lowered(), "")
                for label, row in zip(problem.states.labels, rules.rows, strict=True):
                    rules.place = f"the {what} of {label}"
                    try:
                        rules.require_affine(row)
                    except NotConvexError as error:
                        yield str(error)
                        return


def _lower_constraint(
    constraint: Constraint,
    residual: ca.SX,
    unknowns: ca.SX,
    lowered: Lowered,
    opaque: Mapping[int, Callable[[ca.SX, Lowering], ca.SX]],
) -> None:
    kind = "equality" if constraint.equality else "constraint"
    rules = Lowering(residual, unknowns, lowered, f"the {kind} {constraint.label}", constraint.label, opaque)
    if constraint.equality:
        for row in rules.rows:
            rules.require_affine(row)
    if all(map(rules.is_affine, rules.rows)):
        lower = ca.SX(0 if constraint.equality else -np.inf)
        lowered.terms.append(Term(Kind.interval, residual, lower, ca.SX(0), ca.SX(np.inf), constraint.label))
    else:
        for row in rules.rows:
            rules.constrain(row)


def _lower_boundary(problem: Problem) -> ConvexForm:
    lowered, totals, peaks = Lowered(), [], []

    def total(index: int, factor: ca.SX, rules: Lowering) -> ca.SX:
        weights = ca.SX.zeros(problem.nq)
        weights[index] = factor
        totals.append(Use(ca.SX.sym("total"), weights, None, rules.place, rules.label))
        lowered.extras.append(totals[-1].symbol)
        return totals[-1].symbol

    def peak(index: int, factor: ca.SX, rules: Lowering) -> ca.SX:
        peaks.append(Use(rules.new_unknown(), ca.SX(0, 1), index, rules.place, rules.label))
        lowered.conditions.append(Condition(factor, problem.s[index], rules.place))
        return factor * peaks[-1].symbol

    opaque = {problem.s[i].element_hash(): partial(peak, i) for i in range(problem.ns)}
    affine = []
    for i in range(problem.nq):
        rows = ca.vertcat(*(phase.integrands[i] for phase in problem.phases))
        if is_polynomial(rows, 1, problem.x, problem.u, problem.w):
            affine.append(Use(problem.q[i], ca.SX(ca.DM.eye(problem.nq)[:, i]), None, "the cost", ""))
        else:
            opaque[problem.q[i].element_hash()] = partial(total, i)
    unknowns = ca.vertcat(*problem.boundary_arguments[:-1])
    rules = Lowering(problem.objective, unknowns, lowered, "the cost", "", opaque)
    quadratic = rules.cost(rules.rows[0])
    for constraint in problem.constraints:
        _lower_constraint(constraint, constraint.residual, unknowns, lowered, opaque)

    # An integral that the objective merely adds needs no state to gather it.
    rows = ca.vertcat(ca.SX(0, 1), *(term.rows for term in lowered.terms))
    everything = ca.vertcat(unknowns, *lowered.extras)
    weights, kept = ca.SX.zeros(problem.nq), []
    for use in totals + affine:
        weight = ca.gradient(quadratic, use.symbol)
        if depends(rows, use.symbol) or symbols_used(weight, everything).any():
            kept.append(use)
        else:
            weights += weight * use.weights
            quadratic = ca.substitute(quadratic, use.symbol, ca.SX(0))
    gathered = {use.symbol.element_hash() for use in totals}
    lowered.extras = [symbol for symbol in lowered.extras if symbol.element_hash() not in gathered]
    return ConvexForm(quadratic, lowered, weights, tuple(kept), tuple(peaks))


def _check(problem: Problem, condition: Condition) -> Check:
    """A function of p that says how a condition fails, and remembers its last answer."""
    matrix = condition.matrix
    function = ca.Function("condition", [problem.t, problem.p], [ca.vec(matrix.nz[:])])
    rows, columns = (np.array(indices, dtype=int) for indices in matrix.sparsity().get_triplet())
    timed = depends(matrix, problem.t)
    used = symbols_used(ca.vertcat(matrix.nz[:], *(phase.duration for phase in problem.phases)), problem.p)
    last: list[tuple[bytes, str | None]] = [(b"?", None)]

    def check(p: Array) -> str | None:
        key, reason = last[0]
        if key == p[used].tobytes():
            return reason
        times = sample_times(problem, p) if timed else np.zeros(1)
        entries = function(times[None], p).full().T
        wrong, reason = _indefinite(entries, rows, columns, np.zeros((len(times), matrix.size1()))), None
        if (
            wrong is not None and condition.sizes is not None
        ):  # terms that cancel leave rounding of either sign
            sizes = ca.Function("sizes", [problem.t, problem.p], [condition.sizes()])
            wrong = _indefinite(entries, rows, columns, sizes(times[None], p).full().T)
        if wrong is not None:
            term, when = _term_text(problem, condition.term), f" at t = {times[wrong]:.6g}" if timed else ""
            how = "enters with the wrong sign" if matrix.is_scalar() else "is not convex"
            reason = f"{condition.place} is not convex: the term {term} {how}{when}"
        last[0] = p[used].tobytes(), reason
        return reason

    return check


def _term_text(problem: Problem, term: ca.SX) -> str:
    if term.is_symbolic() and depends(term, problem.s):
        index = int(np.flatnonzero(symbols_used(term, problem.s))[0])
        return f"max_over_time({quote(problem.phases[0].peaks[index])})"
    return quote(term)


def _indefinite(entries: Array, rows: Array, columns: Array, sizes: Array) -> int | None:
    """The first of some sparse symmetric matrices, one a row, that is not positive semidefinite.

    Each variable is measured by its own diagonal entries and their `sizes`, so units do not matter.
    """
    on_diagonal, diagonal = rows == columns, np.zeros(sizes.shape)
    diagonal[:, rows[on_diagonal]] = entries[:, on_diagonal]
    diagonal += _CANCELLATION * (sizes + np.abs(np.nan_to_num(diagonal, posinf=0, neginf=0)).max(axis=0))
    wrong = (diagonal < 0).any(axis=1)
    if not wrong.any() and not on_diagonal.all():
        for k in np.sort(np.unique(entries, axis=0, return_index=True)[1]):
            matrix, scale = np.diag(diagonal[k]), np.sqrt(diagonal[k]) + 1e-100
            matrix[rows[~on_diagonal], columns[~on_diagonal]] = entries[k, ~on_diagonal]
            if (
                np.isfinite(matrix).all()
                and np.linalg.eigvalsh(matrix / scale / scale[:, None])[0] < -_ROUNDING
            ):
                return int(k)
    return int(wrong.argmax()) if wrong.any() else None
