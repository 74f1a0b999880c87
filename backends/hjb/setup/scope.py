"""What the backend takes."""

import math

import casadi as ca
import numpy as np

from ocdsl.backend import Request
from ocdsl.backends.hjb.bellman.workspace import MAX_CONTROLS
from ocdsl.backends.hjb.options import HjbOptions
from ocdsl.backends.hjb.reformulation.markov import markovian
from ocdsl.backends.hjb.reformulation.record import Reformulation
from ocdsl.backends.hjb.reformulation.rewrite import grid_request, with_domain
from ocdsl.compiler.analysis.structure import is_polynomial, structure
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import depends
from ocdsl.numerics.grids.grid import MAX_AXES, grid_refusals, grid_shape, memory_refusals
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.initialization.starting import first_guess

from .budget import affordable_nodes, bytes_per_node, default_nodes, planned_steps
from .form import Kind, form_of, pick, split_l1, summands, time_has_a_cost
from .pilot import LocalSolver

_MAX_COMBINATIONS = 4096  # each is tried at every node
_FEWEST_USEFUL_NODES = 6  # on an axis; with fewer, most cells are at an edge


def outline(model: Problem) -> Reformulation:
    """The reformulation, with a guess in place of the pilot. It has the form and the size of the real one."""
    p = model.defaults
    return model.cached(
        "hjb outline", lambda: markovian(model, p, lambda: first_guess(model, Guess(model), p))
    )


def refusals(model: Problem, request: Request[HjbOptions]) -> list[str]:
    if reasons := _size(model, model, request) or _horizon(model, request):
        return reasons
    if any(phase.jump is not None for phase in model.phases):
        return ["its state jumps between two phases"]
    found = with_domain(outline(model), request, lambda: first_guess(model, request.guess, request.p))
    local, problem = LocalSolver(model, request), found.problem
    if found.changes and (request.pure or not (found.exact or local.polishes)):
        why = "pure=True rewrites no model" if request.pure else "IPOPT cannot make up for that on this model"
        reasons = [change.reason for change in found.changes if request.pure or not change.exact]
        return [f"{reason} ({why})" for reason in dict.fromkeys(reasons)]
    request = grid_request(found, request)
    if reasons := _size(model, problem, request) or _statement(problem, request):
        return reasons
    options, form = request.options, form_of(problem)
    nodes, size = default_nodes(problem, request), bytes_per_node(problem, planned_steps(problem, request))
    reasons = grid_refusals(problem, options, request.p, nodes, size)
    if form.memory and not reasons:
        shape = grid_shape(problem, options, nodes)
        reasons = memory_refusals(shape + (max(shape),) * form.memory, size)
    if problem.nx + form.memory > MAX_AXES:
        reasons.append(f"its states and maxima over time need more than {MAX_AXES} axes")
    coarse = (
        options.grid is None and problem.nx > 3 and affordable_nodes(problem, request) < _FEWEST_USEFUL_NODES
    )
    if coarse and (model.nx > 4 or not local.polishes):
        reasons.append(
            f"with {problem.nx} states, a grid that takes seconds would be too coarse to mean anything: give "
            "grid and a tight domain, or use casadi or planning"
        )
    if options.minimizer == "sphere_newton":
        linear = is_polynomial(split_l1(form.running, problem.u)[0], 1, problem.u)
        if form.ball is None or not linear:
            reasons.append('"sphere_newton" needs a ball of controls, and a cost that is linear in them')
    return reasons


def _size(model: Problem, problem: Problem, request: Request[HjbOptions]) -> list[str]:
    reasons, added = [], problem.nx - model.nx
    if problem.nx > MAX_AXES or (problem.nx == MAX_AXES and request.options.grid is None):
        more = f" and {added} integrals or static unknowns to remember" if added else ""
        reasons.append(
            f"it has {model.nx} states{more}, and a grid takes up to {MAX_AXES - 1} ({MAX_AXES} if you give "
            "grid): casadi, planning and splitting scale to many states"
        )
    if problem.nu > MAX_CONTROLS:
        reasons.append(f"it has {problem.nu} controls, and the search at each node takes {MAX_CONTROLS}")
    count = math.prod(len(values) for values in problem.control_values if values is not None)
    if count > _MAX_COMBINATIONS:
        reasons.append(f"its finite controls have {count:,} combinations, more than {_MAX_COMBINATIONS:,}")
    return reasons


def _horizon(model: Problem, request: Request[HjbOptions]) -> list[str]:
    reasons = []
    if model.discrete and request.options.dt is not None:
        reasons.append("dt has no meaning in discrete time")
    if not model.infinite:
        if (
            request.steps is not None
            and request.options.dt is not None
            and not (model.discrete or model.free_time)
        ):
            reasons.append("steps and dt both set the time step: give one")
        return reasons
    if not structure(model).autonomous:
        reasons.append("it depends on time, and has an infinite horizon: make time a state")
    if model.ns:
        reasons.append("it has a maximum over time, and an infinite horizon")
    if not model.discount_rate(request.p) > 0:
        reasons.append("an infinite horizon needs a positive discount")
    if request.steps is not None:
        reasons.append("an infinite horizon has no number of steps: give dt")
    return reasons


def _moving(problem: Problem) -> ca.SX:
    """The states that are not constant, as a static unknown is."""
    flows = problem.phases[0].dynamics - problem.discrete * problem.x
    return pick(problem.x, np.array([not flows[i].is_zero() for i in range(problem.nx)]))


def _statement(problem: Problem, request: Request[HjbOptions]) -> list[str]:
    """What no reformulation mends. A value function needs terms that each read the state at one instant."""
    additive, later = structure(problem).additive, problem.points[1:]
    if additive is None:
        return ["the cost is not a weighted sum of its maxima over time and its other terms"]
    reasons = [
        f"{c.label} reads a maximum over time, and is more than an upper bound on it"
        for c in problem.constraints
        if depends(c.residual, problem.s)
    ]
    if len(later) > 1:
        terms = [("the cost", term) for term in summands(additive.mayer, problem.point_states)]
        terms += [(c.label, row) for c in problem.constraints for row in ca.vertsplit(c.residual)]
        linking = [label for label, term in terms if sum(depends(term, point.x) for point in later) > 1]
        reasons += [f"{label} links two instants after the start" for label in dict.fromkeys(linking)]
    if reasons:
        return reasons
    form = form_of(problem)
    if problem.infinite and (
        form.final_rows.numel() or depends(form.final_cost, _moving(problem)) or len(later) > 1
    ):
        return ["an infinite horizon has no final state or whole integral to constrain or to put a cost on"]
    if form.kind == Kind.minimum_time and not time_has_a_cost(problem, form, request.p):
        return [
            "the cost grows at every instant with the declared parameters, but not with these: declare these"
        ]
    return []
