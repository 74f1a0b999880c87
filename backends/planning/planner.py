"""One solve, from the request to the candidate."""

from __future__ import annotations

from functools import partial

from ocdsl.backend import Candidate, Request, Status
from ocdsl.clock import compiling
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.mesh import uniform_mesh

from .calibration import EQUALITY_TOL, REFINED_EQUALITY_TOL, Limits, calibrate
from .defaults import default_budget, default_discretisation, too_coarse
from .finish import improve, loosen, tighten
from .lipschitz import choose_constants
from .options import PlanningOptions, given_constants
from .outcome import candidate
from .progress import Progress
from .rollout import Rollouts
from .search import LEVELS, Search
from .space import Space
from .stages import build_program, open_sides
from .tree import check_memory, load_kernels

DEFAULT_TOL = 1e-9
"""As a part of the cost's scale: the gain at which a search moves on, and the gap that counts as closed."""
REFINING_ROLLOUTS = 4
"""For each node that the tree was allowed."""
BLEND = 0.1
"""With finite sets, a violation is the worst miss plus this much of the misses at the other nodes. The
feasible set is the same, but no single switch may lessen the worst miss alone. OP does without, which keeps
its constants small."""
REFINING_WORK = 10_000_000_000
"""By default, the most refining rollouts times the square of the axes, which is what sampling costs."""
RETRIES = 2
"""How often the backend doubles steps of its own choice that turn out too few for the plan it found."""


def plan(problem: Problem, request: Request[PlanningOptions]) -> Candidate:
    with compiling():
        given = request.steps, request.scheme
        choose = partial(default_discretisation, problem, *given)
        steps, scheme = problem.cached(("planning mesh", *given), choose)
    result = _plan_on(problem, request, steps, scheme)
    for _ in range(0 if request.steps else RETRIES):
        path = result.trajectory
        if path is None or request.monitor.stop or not too_coarse(problem, path, request.p):
            break
        request.monitor.history.clear()  # those costs belong to the coarser problem
        steps *= 2
        result = _plan_on(problem, request, steps, scheme)
    return result


def _plan_on(problem: Problem, request: Request[PlanningOptions], steps: int, scheme: str) -> Candidate:
    p, monitor, options, method = request.p, request.monitor, request.options, request.method or "sopms"
    mesh = uniform_mesh(problem, steps)
    space = Space.of(problem, mesh, p)
    if (space.lower > space.upper).any():
        return Candidate(Status.infeasible, "A control has no value within all its bounds.", method=method)
    given = given_constants(options.lipschitz, problem, mesh.steps, space.axes)
    with compiling():
        # With steps from the user, or for a bound, the discrete problem holds at the nodes and only there.
        between = not (request.steps or problem.discrete or method == "op")
        recipe = scheme, request.quadrature, between
        key = ("planning", steps, *recipe, open_sides(problem, p))
        program = problem.cached(key, partial(build_program, problem, mesh, *recipe, p))
        levels = LEVELS if program.constrained else 1
        budget = options.budget or default_budget(program.work, space.size, levels)
        check_memory(program, space.size, budget, levels + (method == "sopms"))
        rollouts = Rollouts(program, space, p, BLEND if space.finite.any() and method != "op" else 0.0)
        load_kernels(rollouts)

    refining = request.method is None if options.refine is None else options.refine
    limits = Limits.of(rollouts, p)
    equality_tol = REFINED_EQUALITY_TOL if refining and not space.finite.all() else EQUALITY_TOL
    tolerance = limits.impose(rollouts, request.feasibility_tol, equality_tol)
    calibration = calibrate(rollouts, monitor)
    if (guess := space.guessed(request.guess, mesh, p)) is not None:
        rollouts(guess)
    constants = choose_constants(rollouts, calibration, given, method == "op", monitor)

    allowance = REFINING_ROLLOUTS * budget * levels if refining else 0
    if options.budget is None:
        allowance = min(allowance, REFINING_WORK // max(1, space.size**2))
    progress = Progress(rollouts, monitor, budget * levels + allowance // 2)
    search = Search(method, progress, calibration, constants.values, budget, request.tol or DEFAULT_TOL)
    search.run()
    if refining and not search.whole.enumerated:
        improve(problem, search, allowance, request.seed)
        if request.feasibility_tol is None and not constants.bounds_violation:
            if not rollouts.best.feasible:
                tolerance = loosen(rollouts, limits, rollouts.best, EQUALITY_TOL)
            elif not (monitor.stop or space.finite.all()):
                tolerance = tighten(search, limits, allowance // 2, request.seed) or tolerance

    trajectory = rollouts.trajectory(rollouts.best.point, problem, mesh, scheme, request.quadrature)
    return candidate(problem, p, search, constants, trajectory, tolerance)
