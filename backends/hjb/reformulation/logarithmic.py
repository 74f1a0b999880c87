"""A logarithmic axis for a stock that is used up for ever, at a cost that is singular where none is left.

The value has a pole at that edge, and the optimal path nears it geometrically, so no even grid resolves
either. In the log of the stock, and with the control as the log of its ratio to the stock, both are smooth.
"""

import math
from dataclasses import replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.hjb.setup.form import form_of
from ocdsl.compiler.problem import Box, Constraint, Problem
from ocdsl.compiler.sx import column, symbols_used
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.initialization.reach import control_range

from .record import Change, Reformulation

_DEPTH = 1e-12  # of the start's stock; the cost that is left shrinks about as fast as the stock does
_HEIGHT = 1e8  # the same upwards, for a stock that grows by itself
_LEAST, _MOST = 1e-3, 30.0  # ratios of use to stock, as multiples of the discount rate, which is typical


def logarithmic(given: Reformulation, p: Array, sides: tuple[Array, Array]) -> Reformulation:
    """The same with the first such stock on a logarithmic axis. `sides` is the domain that was stated."""
    problem, dynamics = given.problem, given.problem.phases[0].dynamics
    lowest_x, lowest_u = (
        box.at(p)[0] for box in (problem.phases[0].state_box, problem.phases[0].control_box)
    )
    first, last = problem.initial.at(p)
    start = np.clip(np.append(sides[1], np.zeros(problem.nx - given.model.nx)), first, last)
    for i in range(given.model.nx if np.isfinite(start).all() else 0):
        for j in np.flatnonzero(symbols_used(dynamics[i], problem.u)).tolist():
            edge, least = (side if side > -np.inf else 0.0 for side in (lowest_x[i], lowest_u[j]))
            if start[i] > edge and problem.control_values[j] is None:
                found = _depletion(problem, p, start, (i, edge), (j, least))
                if found is not None:
                    return _transformed(given, (i, edge), (j, least), start[i], sides[1][i], *found)
    return given


@np.errstate(all="ignore")
def _depletion(
    problem: Problem, p: Array, start: Array, stock: tuple[int, float], use: tuple[int, float]
) -> tuple[bool, tuple[float, float]] | None:
    """Whether the stock grows by itself, and the range of ratios; None unless this pair is of the kind."""
    (i, edge), (j, least), form, rate = stock, use, form_of(problem), problem.discount_rate(p)
    flow = problem.phases[0].dynamics[i] - problem.discrete * problem.x[i]
    derivatives = (ca.jacobian(e, problem.u[j]) for e in (form.running, flow))
    probe = problem.stage_function(
        form.running, *derivatives, flow, ca.mmax(ca.vertcat(-1, form.control_rows))
    )
    usual, size = np.mean(control_range(problem, p, Guess(problem)), axis=0), start[i] - edge

    def at(left: float, used: float) -> list[float]:
        x, u = start.copy(), usual.copy()
        x[i], u[j] = edge + left, least + used
        return [float(value) for value in probe(0, x, u, np.zeros(0), p)]

    cost, marginal, gain, inflow, _ = at(0.0, 0.0)
    if math.isfinite(cost + marginal) or not abs(inflow) <= _DEPTH * size or not 0 < abs(gain) < math.inf:
        return None
    bounded = problem.phases[0].state_box.at(p)[0][i] == edge
    for used in size / abs(gain) * np.array([1e-3, 1.0]):  # with next to nothing left, no use is allowed
        cost, _, _, inflow, excess = at(_DEPTH**2 * size, used)
        if math.isfinite(cost + inflow) and excess <= 0 and not (bounded and inflow < 0):
            return None
    growth, near_the_edge = (at(left, 0.0)[3] / left for left in (size, 1e-6 * size))
    fastest = _MOST * max(rate, abs(growth) / 3)
    if not abs(near_the_edge) <= fastest:  # it recovers so fast that no good path comes near the edge
        return None
    most = 2 * (1 + abs(growth)) if problem.discrete else fastest
    return bool(growth > 0 or gain > 0), (_LEAST * min(rate, 1.0) / abs(gain), most / abs(gain))


def _transformed(
    given: Reformulation,
    stock: tuple[int, float],
    use: tuple[int, float],
    start: float,
    top: float,
    grows: bool,
    ratios: tuple[float, float],
) -> Reformulation:
    (i, edge), (j, least), problem = stock, use, given.problem
    (phase,), x, u = problem.phases, problem.x[i], problem.u[j]

    def new(expression: ca.SX) -> ca.SX:
        return ca.substitute(
            expression, ca.vertcat(x, u), ca.vertcat(edge + ca.exp(x), least + ca.exp(x + u))
        )

    def with_sides(box: Box, index: int, lower: ca.SX | float, upper: ca.SX | float) -> Box:
        sides = ca.SX(box.lower), ca.SX(box.upper)
        sides[0][index], sides[1][index] = lower, upper
        return Box(*sides, box.p)

    def logs(box: Box) -> Box:
        return with_sides(box, i, *(ca.log(ca.fmax(side[i] - edge, 0)) for side in (box.lower, box.upper)))

    dynamics, highest = new(phase.dynamics), phase.control_box.upper[j]
    dynamics[i] = ca.log(dynamics[i] - edge) if problem.discrete else dynamics[i] * ca.exp(-x)
    path = [replace(c, residual=new(c.residual)) for c in phase.path]
    if not (highest.is_constant() and float(highest) == math.inf):
        path.append(Constraint(x + u - ca.log(highest - least), False, "the bounds of the controls"))
    states = with_sides(logs(phase.state_box), i, -math.inf, logs(phase.state_box).upper[i])
    controls = with_sides(phase.control_box, j, *np.log(ratios))
    parts = {"dynamics": dynamics, "integrands": new(phase.integrands), "path": tuple(path)}
    phase = replace(phase, **parts, state_box=states, control_box=controls)
    initial = logs(problem.initial)
    objective = ca.substitute(problem.objective, problem.points[0].x[i], start)
    problem = replace(
        problem, phases=(phase,), objective=objective, initial=initial, final=states, guesses={}, _cache={}
    )
    label, edges = problem.states.labels[i], np.where(np.arange(given.model.nx) == i, edge, np.nan)
    height = top - edge if top < math.inf else (start - edge) * (_HEIGHT if grows else 2.0)
    ratio = (
        f"its ratio to {problem.controls.labels[j]} within {math.log10(ratios[1] / ratios[0]):.0f} decades"
    )
    change = Change("", f"a logarithmic axis for {label}, and {ratio}")
    return replace(
        given,
        problem=problem,
        changes=(*given.changes, change),
        controls=ca.substitute(given.controls, column([u]), least + (x - edge) * ca.exp(u)),
        edges=edges,
        domain={**given.domain, label: (math.log(_DEPTH * (start - edge)), math.log(height))},
    )
