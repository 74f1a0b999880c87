"""One solve, from the request to the candidate."""

from functools import partial

from ocdsl.backend import Candidate, Request, Status
from ocdsl.clock import compiling
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.doubling import finer_meshes
from ocdsl.numerics.discretization.mesh import uniform_mesh

from .defaults import default_budget, default_discretisation, too_coarse
from .options import PlanningOptions, given_constants
from .outcome import candidate
from .polish.schedule import improve, loosen, tighten
from .progress import Progress
from .rollouts.calibration import ConstraintScales, calibrate
from .rollouts.rollout import Rollouts
from .rollouts.space import SearchSpace
from .rollouts.stages import build_chain, open_sides
from .tree.cells import check_memory
from .tree.lipschitz import choose_constants
from .tree.search import LEVELS, TreeSearch

DEFAULT_TOL = 1e-9
"""As a part of the cost's scale: the gain at which a search moves on, and the gap that counts as closed."""
REFINING_ROLLOUTS = 4
"""For each node that the tree was allowed."""
BLEND = 0.1
"""With finite sets, a violation is the worst one plus this much of those at the other nodes. The
feasible set is the same, but no single switch may lessen the worst one alone. OP does without, which keeps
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
    most = request.steps or steps * 2**RETRIES
    solves = finer_meshes(lambda n, _: _plan_on(problem, request, n, scheme), steps, lambda n: n <= most)
    for count, _, result in solves:
        path = result.trajectory
        if count == most or path is None or request.monitor.stop or not too_coarse(problem, path, request.p):
            break
        request.monitor.history.clear()  # those costs belong to the coarser problem
    return result


def _plan_on(problem: Problem, request: Request[PlanningOptions], steps: int, scheme: str) -> Candidate:
    p, monitor, options, method = request.p, request.monitor, request.options, request.method or "sopms"
    mesh = uniform_mesh(problem, steps)
    space = SearchSpace.of(problem, mesh, p)
    if (space.lower > space.upper).any():
        return Candidate(Status.infeasible, "A control has no value within all its bounds.", method=method)
    given = given_constants(options.lipschitz, problem, mesh.steps, space.axes)
    with compiling():
        # With steps from the user, or for a bound, the discrete problem holds at the nodes and only there.
        between = not (request.steps or problem.discrete or method == "op")
        recipe = scheme, request.quadrature, between
        key = ("planning", steps, *recipe, open_sides(problem, p))
        chain = problem.cached(key, partial(build_chain, problem, mesh, *recipe, p))
        levels = LEVELS if chain.constrained else 1
        budget = options.budget or default_budget(chain.work, space.size, levels)
        check_memory(chain, space.size, budget, levels + (method == "sopms"))
        rollouts = Rollouts(chain, space, p, BLEND if space.finite.any() and method != "op" else 0.0)

    refining = request.method is None if options.refine is None else options.refine
    limits = ConstraintScales.of(rollouts, p)
    tolerance = limits.impose(rollouts, request.feasibility_tol, refining and not space.finite.all())
    calibration = calibrate(rollouts, monitor)
    if (guess := space.guessed(request.guess, mesh, p)) is not None:
        rollouts(guess)
    constants = choose_constants(rollouts, calibration, given, method == "op", monitor)

    allowance = REFINING_ROLLOUTS * budget * levels if refining else 0
    if options.budget is None:
        allowance = min(allowance, REFINING_WORK // max(1, space.size**2))
    progress = Progress(rollouts, monitor, budget * levels + allowance // 2)
    search = TreeSearch(method, progress, calibration, constants.values, budget, request.tol or DEFAULT_TOL)
    search.run()
    if refining and not search.whole.enumerated:
        improve(problem, search, allowance, request.seed)
        if request.feasibility_tol is None and not constants.bounds_violation:
            if not rollouts.best.feasible:
                tolerance = loosen(rollouts, limits, rollouts.best, False)
            elif not (monitor.stop or space.finite.all()):
                tolerance = tighten(search, limits, allowance // 2, request.seed) or tolerance

    trajectory = rollouts.trajectory(rollouts.best.point, problem, mesh, scheme, request.quadrature)
    return candidate(problem, p, search, constants, trajectory, tolerance)
