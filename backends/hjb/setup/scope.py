"""What the backend takes."""

import math

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Request
from ocdsl.backends.hjb.bellman.workspace import MAX_CONTROLS
from ocdsl.backends.hjb.options import HjbOptions
from ocdsl.compiler.analysis.structure import is_polynomial, structure
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import depends
from ocdsl.numerics.grids.grid import MAX_AXES, grid_refusals, grid_shape, memory_refusals
from ocdsl.numerics.initialization.reach import control_range

from .budget import affordable_nodes, bytes_per_node, default_nodes, stated_steps
from .form import Kind, form_of, kind_of, split_l1

_MAX_COMBINATIONS = 4096  # each is tried at every node
_FEWEST_USEFUL_NODES = 6  # on an axis; with fewer, most cells are at an edge


def has_start(problem: Problem, p: Array) -> bool:
    return bool(np.array_equal(*problem.initial.at(p)))


def refusals(problem: Problem, request: Request[HjbOptions]) -> list[str]:
    reasons = _size(problem, request) or _statement(problem, request) or _horizon(problem, request)
    if reasons:
        return reasons
    options, form = request.options, form_of(problem)
    nodes = default_nodes(problem, request)
    size = bytes_per_node(problem, stated_steps(problem, request) or 32)
    reasons = grid_refusals(problem, options, request.p, nodes, size)
    if form.memory and not reasons:
        shape = grid_shape(problem, options, nodes)
        reasons = memory_refusals(shape + (max(shape),) * form.memory, size)
    if problem.nx + form.memory > MAX_AXES:
        reasons.append(f"its states and maxima over time need more than {MAX_AXES} axes")
    if options.grid is None and problem.nx > 3 and affordable_nodes(problem, request) < _FEWEST_USEFUL_NODES:
        reasons.append(
            f"with {problem.nx} states, a grid that takes seconds would be too coarse to mean anything: give "
            "grid and a tight domain, or use casadi or planning"
        )
    if options.minimizer == "sphere_newton":
        linear = is_polynomial(split_l1(form.running, problem.u)[0], 1, problem.u)
        if form.ball is None or not linear:
            reasons.append('"sphere_newton" needs a ball of controls, and a cost that is linear in them')
    return reasons


def _size(problem: Problem, request: Request[HjbOptions]) -> list[str]:
    reasons = []
    if problem.nx > MAX_AXES or (problem.nx == MAX_AXES and request.options.grid is None):
        reasons.append(
            f"it has {problem.nx} states, and a grid takes up to {MAX_AXES - 1} ({MAX_AXES} if you give "
            "grid): casadi, planning and splitting scale to many states"
        )
    if problem.nu > MAX_CONTROLS:
        reasons.append(f"it has {problem.nu} controls, and the search at each node takes {MAX_CONTROLS}")
    count = math.prod(len(values) for values in problem.control_values if values is not None)
    if count > _MAX_COMBINATIONS:
        reasons.append(f"its finite controls have {count:,} combinations, more than {_MAX_COMBINATIONS:,}")
    return reasons


def _statement(problem: Problem, request: Request[HjbOptions]) -> list[str]:
    """A value function of the state alone needs costs and constraints that read no more than the state."""
    reasons, phase = [], problem.phases[0]
    if len(problem.phases) > 1 or phase.jump is not None:
        return ["it has phases"]
    if problem.nw > problem.free_time:
        reasons.append(f"it has static unknowns ({', '.join(problem.statics.labels)}): make them states")
    if problem.nz:
        reasons.append("it has algebraic variables")
    reasons += [
        f"{c.label} is an equality at all times, which a grid cannot hold"
        for c in phase.path
        if c.equality and not c.algebraic
    ]
    if structure(problem).additive is None:
        reasons.append("the cost is not a weighted sum of integrals, maxima and final terms")
    midway = ca.vertcat(problem.point_controls, *(point.x for point in problem.points[2:]))
    for label, term in [
        ("the cost", problem.objective),
        *((c.label, c.residual) for c in problem.constraints),
    ]:
        if depends(term, midway):
            reasons.append(f"{label} reads a control at an instant, or a state between the ends")
        elif depends(term, problem.points[0].x) and not has_start(problem, request.p):
            reasons.append(f"{label} reads the start, which is not fixed")
    reasons += [
        f"{c.label} bounds an integral or a maximum over time: make it a state, or a constraint at all times"
        for c in problem.constraints
        if depends(c.residual, problem.q, problem.s)
    ]
    return reasons


def _horizon(problem: Problem, request: Request[HjbOptions]) -> list[str]:
    kind, reasons = kind_of(problem), []
    if problem.discrete and request.options.dt is not None:
        reasons.append("dt has no meaning in discrete time")
    if kind == Kind.finite:
        if request.steps is not None and request.options.dt is not None and not problem.discrete:
            reasons.append("steps and dt both set the time step: give one")
        return reasons
    name = "an infinite" if kind == Kind.discounted else "a free"
    if not structure(problem).autonomous:
        reasons.append(f"it depends on time, and has {name} horizon: make time a state")
    if problem.ns:
        reasons.append(f"it has a maximum over time, and {name} horizon")
    if kind == Kind.minimum_time:
        return reasons or _free_horizon(problem, request)
    if not problem.discount_rate(request.p) > 0:
        reasons.append("an infinite horizon needs a positive discount")
    if request.steps is not None:
        reasons.append("an infinite horizon has no number of steps: give dt")
    form = form_of(problem)
    if form.final_rows.numel() or depends(form.final_cost, problem.x):
        reasons.append("an infinite horizon has no final state to constrain or to put a cost on")
    return reasons


def _free_horizon(problem: Problem, request: Request[HjbOptions]) -> list[str]:
    phase, form, w = problem.phases[0], form_of(problem), problem.w
    elsewhere = ca.vertcat(phase.dynamics, form.running, stack(phase.path)[0], form.final_rows)
    if (
        depends(elsewhere, w)
        or not is_polynomial(problem.objective, 1, w)
        or not phase.duration.is_symbolic()
    ):
        return ["its free horizon appears elsewhere than as a term of the cost"]
    if problem.discount_rate(request.p):
        return ["it has both a free horizon and a discount"]
    if not form.final_rows.numel() or depends(form.final_cost, problem.x):
        return ["a free horizon needs final conditions to reach, and a cost without the final state"]
    # The Kruzhkov transform contracts only if time costs something, also with the controls at rest.
    lower, upper = control_range(problem, request.p, request.guess)
    rate = problem.stage_function(form.running)
    for box in (problem.initial, problem.final):
        for u in (lower, upper, np.clip(0, lower, upper)):
            if float(rate(0, np.clip(0, *box.at(request.p)), u, 0, request.p)) <= 0:
                return ["with a free horizon, the cost must grow at every instant: add m.horizon to it"]
    return []
