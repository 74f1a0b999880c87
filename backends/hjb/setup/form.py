"""A problem as dynamic programming sees it: running and final costs, and constraints as residuals."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import JUMPS, KINKS, Ball, find, is_polynomial, structure
from ocdsl.compiler.problem import Box, Constraint, Problem, stack
from ocdsl.compiler.sx import column, depends, replace, rows_depending, symbols_used
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.initialization.reach import control_range
from ocdsl.numerics.native.rows import RowFunction


class Kind(IntEnum):
    """The three Bellman equations. The numbers are saved with a feedback law."""

    finite = 0
    discounted = 1
    minimum_time = 2


@dataclass(frozen=True, eq=False)
class Form:
    """Expressions in the problem's t, x, u and p. Every residual must be at most zero."""

    kind: Kind
    stops: bool
    """Whether a finite horizon may end at any time. The final cost and rows then read that time as t."""
    integral_weights: ca.SX
    time_weight: ca.SX
    """The cost of one unit of a free horizon."""
    running: ca.SX
    final_cost: ca.SX
    peaks: ca.SX
    """With their weights, if they are the whole cost; see `memory`."""
    peak_weights: ca.SX
    memory: int
    """How many more axes the grid has. A peak that shares the cost needs its running maximum as a state."""
    ball: Ball | None
    """The ball about zero that the minimisers keep exactly. Any other is among the `control_rows`."""
    state_rows: ca.SX
    control_rows: ca.SX
    final_rows: ca.SX
    """An equality is two rows. The first ones are `Problem.final`, on the sides that have a bound."""
    row_times: ca.SX
    """The instant at which each of the `state_rows` holds, or NaN if it holds at all times."""
    instant_costs: ca.SX
    """Costs on the state between the ends, with their `instant_times`."""
    instant_times: ca.SX

    @cached_property
    def path_rows(self) -> ca.SX:
        return ca.vertcat(self.state_rows, self.control_rows)

    @property
    def constrained(self) -> bool:
        return bool(self.path_rows.numel() or self.final_rows.numel())


def form_of(problem: Problem) -> Form:
    """The form of a problem that the backend does not refuse."""
    return problem.cached("hjb form", lambda: _minimum_time(problem) or _form(problem, timed=False))


def stage_rows(problem: Problem, name: str, *outputs: ca.SX) -> RowFunction:
    """Expressions as native code over rows of (t, x, u, w, p), compiled once under this name."""
    return problem.cached(("hjb", name), lambda: RowFunction(problem.stage_function(*outputs)))


def time_has_a_cost(problem: Problem, form: Form, p: Array) -> bool:
    """Whether the Kruzhkov transform contracts: the cost must grow, also with the controls at rest."""
    lower, upper = control_range(problem, p, Guess(problem))
    rate = problem.stage_function(form.running)
    return all(
        float(rate(0, np.clip(0, *box.at(p)), u, 0, p)) > 0
        for box in (problem.initial, problem.final)
        for u in (lower, upper, np.clip(0, lower, upper))
    )


def summands(expression: ca.SX, unknowns: ca.SX) -> list[ca.SX]:
    """The terms that a scalar is the sum of, with factors that hold none of the unknowns multiplied out."""
    terms, pending = [], [(ca.SX(1), ca.densify(expression))]
    while pending:
        factor, node = pending.pop()
        parts = [node.dep(i) for i in range(node.n_dep())] if depends(node, unknowns) else []
        known = [not depends(part, unknowns) for part in parts]
        if parts and node.op() in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG):
            sign = 1 if node.is_op(ca.OP_ADD) else -1
            pending += [(factor, part) for part in parts[:-1]] + [(sign * factor, parts[-1])]
        elif node.is_op(ca.OP_MUL) and any(known):
            pending.append((factor * parts[known.index(True)], parts[known.index(False)]))
        elif parts and node.is_op(ca.OP_DIV) and known[1]:
            pending.append((factor / parts[1], parts[0]))
        else:
            terms.append(factor * node)
    return terms


def _minimum_time(problem: Problem) -> Form | None:
    """The form of a free horizon whose value does not depend on the time, if there is a target to reach."""
    w, rows = problem.w, stack(problem.constraints)[0]
    plain = problem.free_time and structure(problem).autonomous and problem.discount.is_zero()
    if not plain or problem.ns or depends(rows, w) or not is_polynomial(problem.objective, 1, w):
        return None
    form = _form(problem, timed=True)
    reaches = form.final_rows.numel() and not depends(
        ca.vertcat(form.final_cost, form.time_weight), problem.x
    )
    return form if reaches and time_has_a_cost(problem, form, problem.defaults) else None


def _form(problem: Problem, timed: bool) -> Form:
    phase, additive = problem.phases[0], structure(problem).additive
    assert additive is not None
    start, *later = problem.points
    stops, midway = problem.free_time and not timed, column(point.x for point in later[1:])

    def of_the_state(expression: ca.SX) -> ca.SX:
        """A term that reads one instant, and the fixed start."""
        old = column([start.x, *(point.x for point in later), *[problem.w] * stops])
        new = column([problem.initial.lower, *[problem.x] * len(later), *[problem.t - phase.start] * stops])
        return ca.densify(ca.substitute(expression, old, new))

    def instants(rows: ca.SX) -> tuple[ca.SX, ca.SX, ca.SX]:
        """The rows that read the end, and those that read an instant before it, with their times."""
        picked = [(pick(rows, rows_depending(rows, point.x)), point.fraction) for point in later[1:]]
        times = column(ca.repmat(phase.start + at * phase.duration, part.numel()) for part, at in picked)
        early = column(part for part, _ in picked)
        return of_the_state(pick(rows, ~rows_depending(rows, midway))), of_the_state(early), times

    terms = column(summands(additive.mayer, problem.point_states)) if midway.numel() else additive.mayer
    final_terms, instant_costs, instant_times = instants(terms)
    final_cost, time_weight = ca.densify(ca.sum1(final_terms)), ca.SX(0)
    if timed:
        time_weight = ca.densify(ca.jacobian(final_cost, problem.w))
        final_cost = ca.substitute(final_cost, problem.w, ca.SX(0))
    running = time_weight + ca.dot(additive.integral_weights, phase.integrands)
    alone = problem.ns == 1 and running.is_zero() and not depends(final_cost, problem.x, problem.t)
    alone = alone and additive.peak_weights.is_constant() and float(additive.peak_weights) > 0
    alone = alone and not instant_costs.numel()
    peaks = additive.peak_weights * phase.peaks + final_cost if alone else phase.peaks

    ball = next((ball for ball in structure(problem).balls if _is_plain(problem, ball)), None)
    path = _rows([c for c in phase.path if ball is None or c is not ball.constraint])
    with_control = rows_depending(path, problem.u)
    always = ca.vertcat(box_rows(phase.state_box, problem.x), pick(path, ~with_control))
    final_rows, instant_rows, row_times = instants(_rows(problem.constraints))
    return Form(
        Kind.discounted if problem.infinite else Kind.minimum_time if timed else Kind.finite,
        stops,
        additive.integral_weights,
        time_weight,
        running,
        final_cost,
        peaks,
        additive.peak_weights,
        0 if alone else problem.ns,
        ball,
        column([always, instant_rows]),
        pick(path, with_control),
        column([box_rows(problem.final, problem.x, phase.state_box), final_rows]),
        column([ca.SX(np.full(always.numel(), np.nan)), row_times]),
        instant_costs,
        instant_times,
    )


def _is_plain(problem: Problem, ball: Ball) -> bool:
    continuous = all(problem.control_values[j] is None for j in ball.indices)
    return continuous and not depends(ball.centre, problem.p) and not np.any(ca.evalf(ball.centre).full())


def pick(rows: ca.SX, mask: Array) -> ca.SX:
    return column(rows[int(i)] for i in np.flatnonzero(mask))


def _rows(constraints: list[Constraint] | tuple[Constraint, ...]) -> ca.SX:
    residual, equality, _ = stack(constraints)
    return ca.densify(ca.vertcat(residual, -pick(residual, equality)))


def box_rows(box: Box, x: ca.SX, known: Box | None = None) -> ca.SX:
    """The sides of a box that are neither open nor already those of `known`."""
    rows = []
    for side, sign in (("lower", -1), ("upper", 1)):
        for i in range(x.numel()):
            bound = getattr(box, side)[i]
            repeated = known is not None and ca.is_equal(bound, getattr(known, side)[i], 4)
            if not (repeated or (bound.is_constant() and np.isinf(float(bound)))):
                rows.append(sign * (x[i] - bound))
    return column(rows)


def split_l1(cost: ca.SX, u: ca.SX) -> tuple[ca.SX, ca.SX]:
    """A cost as ``smooth + weights @ |u|``. The weights are zero unless it has exactly that form."""
    nothing = cost, ca.SX.zeros(u.numel())
    nodes, stand_ins, sizes = [], [], ca.SX.sym("size", u.numel())
    for node in find(cost, frozenset({ca.OP_FABS}), u):
        inner = node.dep(0)
        used = np.flatnonzero(symbols_used(inner, u))
        if len(used) == 1 and is_polynomial(inner, 1, u) and ca.substitute(inner, u, 0 * u).is_zero():
            nodes.append(node)
            stand_ins.append(ca.fabs(ca.jacobian(inner, u[int(used[0])])) * sizes[int(used[0])])
    if not nodes:
        return nothing
    split = replace(cost, nodes, stand_ins)
    weights = ca.densify(ca.gradient(split, sizes))
    if depends(weights, sizes, u) or not is_polynomial(split, 1, sizes):
        return nothing
    return ca.substitute(split, sizes, ca.SX.zeros(u.numel())), weights


def has_sectors(problem: Problem, form: Form) -> bool:
    """Whether the paper's sectors are boxes, with a separable quadratic cost on each, plus one in |u|."""
    facts, u = structure(problem), problem.u
    if not facts.control_affine or facts.finite_controls or problem.ns or form.path_rows.numel():
        return False
    if form.kind == Kind.minimum_time and depends(form.running, u):
        return False
    smooth = split_l1(form.running, u)[0]
    drives = ca.jacobian(problem.phases[0].dynamics, u).sparsity().get_triplet()[0]
    if len(set(drives)) < len(drives) or not is_polynomial(smooth, 2, u):
        return False
    rows, columns = ca.sparsify(ca.hessian(smooth, u)[0]).sparsity().get_triplet()
    return bool(rows == columns)


def is_rough(problem: Problem, form: Form) -> bool:
    """Whether a gradient can mislead: the model jumps with the control, or its dynamics have a kink in it."""
    dynamics = problem.phases[0].dynamics
    rest = ca.vertcat(form.running, form.peaks, form.control_rows)
    ends = ca.vertcat(form.final_cost, form.final_rows, form.state_rows)
    suspects = (dynamics, JUMPS | KINKS, problem.u), (rest, JUMPS, problem.u), (ends, JUMPS, problem.x)
    return problem.cached("hjb rough", lambda: any(find(*suspect) for suspect in suspects))
