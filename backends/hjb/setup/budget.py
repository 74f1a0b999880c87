"""How large a solve is: the default grid, which keeps it to seconds, and its memory."""

import math

import casadi as ca
import numpy as np

from ocdsl.backend import Request
from ocdsl.backends.hjb.bellman.workspace import move_size
from ocdsl.backends.hjb.options import HjbOptions
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import walk
from ocdsl.numerics.discretization.mesh import default_mesh

from .controls import COMPARISON_SAMPLES, seed_counts
from .form import Kind, form_of, is_rough

WORK = 4e9
"""What a default solve may cost, in units of about a nanosecond of one core."""
SWEEP = 2e5
"""What a sweep costs on any grid, in Python."""
_MOST_NODES = (401, 201, 41, 21, 13, 9)  # by the number of axes; finer grids gain little on smooth models
_LEAST_NODES = 7  # the fewest with a cubic's stencil on either side of the centre
_SLOW = {getattr(ca, f"OP_{name}") for name in "SIN COS TAN EXP LOG POW CONSTPOW TANH ATAN2".split()}  # noqa: SIM905


def stated_steps(problem: Problem, request: Request[HjbOptions], horizon: float | None = None) -> int | None:
    """The steps of a finite horizon, if the model or the user has set them; a free one needs `horizon`."""
    form = form_of(problem)
    if form.kind != Kind.finite or (form.stops and not (horizon and request.options.dt)):
        return None
    if request.options.dt is None:
        return request.steps
    horizon = horizon or float(np.ptp(problem.phase_times(np.zeros(0), request.p)))
    return max(1, math.ceil(horizon / request.options.dt - 1e-9))


def usual_steps(problem: Problem) -> int:
    """Each step blurs a constraint a little, and without one, more steps place a switch better."""
    return 64 if problem.nx <= 2 and not form_of(problem).constrained else 32


def planned_steps(problem: Problem, request: Request[HjbOptions]) -> int:
    """The sweeps to budget for. An iteration to a fixed point takes about 25."""
    if form_of(problem).kind != Kind.finite:
        return 25
    return stated_steps(problem, request) or default_mesh(problem, usual_steps(problem), request.p).steps


def work_per_node(problem: Problem, request: Request[HjbOptions]) -> float:
    """An estimate of one minimisation."""
    form, options = form_of(problem), request.options
    evaluations = options.samples or math.prod(seed_counts(problem, form, 0.0))
    if options.minimizer == "comparison":
        evaluations = options.samples or COMPARISON_SAMPLES
    elif not all(values is not None for values in problem.control_values):
        creased = form.constrained or problem.ns
        evaluations += 4 + problem.nu * (40 if is_rough(problem, form) else 12 if creased else 0)
    model = ca.vertcat(problem.phases[0].dynamics, form.running, form.path_rows)
    instructions = problem.cached(
        "hjb size", lambda: sum(15 if node.op() in _SLOW else 1 for node in walk(model))
    )
    evaluations *= 1 + form.stops  # stopping is tried too
    return evaluations * (40 + 0.7 * 4 ** (problem.nx + form.memory) + 2.5 * instructions)


def affordable_nodes(problem: Problem, request: Request[HjbOptions]) -> float:
    """The nodes on an axis that `WORK` pays for."""
    form = form_of(problem)
    nodes = WORK / (planned_steps(problem, request) * work_per_node(problem, request))
    return float(nodes ** (1 / max(problem.nx + form.memory, 1)))


def default_nodes(problem: Problem, request: Request[HjbOptions]) -> int:
    """The nodes on an axis. The number is odd, so that a symmetric domain has a node at its centre."""
    form = form_of(problem)
    axes = min(problem.nx + form.memory, len(_MOST_NODES))
    # A target is a cell wide, and the error next to it is of first order.
    factors = {Kind.minimum_time: 1.5, Kind.discounted: 0.6 if axes == 2 else 1, Kind.finite: 1}
    most = _MOST_NODES[axes - 1] * factors[form.kind]
    return max(_LEAST_NODES, int(min(most, affordable_nodes(problem, request))) | 1)


def bytes_per_node(problem: Problem, steps: int) -> float:
    form = form_of(problem)
    axes = problem.nx + form.memory
    sweep = 8 * (move_size(axes) + problem.nu + 6)
    if form.kind == Kind.finite:
        return sweep + (steps + 1) * (20 if form.constrained else 12)
    return sweep + 8 * (2**axes + 16)  # a row of the policy's matrix, and the vectors of its solver
