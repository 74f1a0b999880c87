"""One solve, from the request to the candidate."""

from dataclasses import replace
from functools import partial

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Request, Status
from ocdsl.clock import compiling
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.doubling import finer_meshes
from ocdsl.numerics.discretization.mesh import Mesh, default_mesh, uniform_mesh
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.initialization.scaling import estimate_scales
from ocdsl.numerics.initialization.starting import first_guess
from ocdsl.trace import Part

from .defaults import default_budget, default_discretisation, too_coarse
from .options import PlanningOptions, given_constants
from .outcome import candidate
from .polish import gradient
from .polish.schedule import improve, loosen, tighten
from .progress import Progress
from .rollouts.box import SearchBox
from .rollouts.calibration import ConstraintScales, calibrate
from .rollouts.rollout import Rollouts
from .rollouts.space import SearchSpace
from .rollouts.stages import build_chain, open_sides
from .tree.cells import check_memory
from .tree.lipschitz import choose_constants
from .tree.search import LEVELS, TreeSearch

BOX = "search box"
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
MOST_WIDENINGS = 8
"""Of the box, which so grows up to 65,000 times. A cost that still falls there may well have no bound."""
SIZING_SHARE = 8
"""The searches that size a box get the budget divided by this."""
TREE_SHARE = 0.7
"""Of a time limit, if IPOPT is to follow."""


def plan(problem: Problem, request: Request[PlanningOptions]) -> Candidate:
    by_default = request.method is None and request.options.refine is None and not request.pure
    if not (by_default and gradient.applies(problem, request)):
        return _in_growing_box(problem, request, final=True)[0]
    searching = request.monitor.share(TREE_SHARE)
    searching.history = request.monitor.history
    result, touched = _in_growing_box(problem, replace(request, monitor=searching), final=False)
    if result.status in (Status.optimal, Status.infeasible) or request.monitor.stop:
        return result
    return gradient.polish(problem, request, result, not touched.any())


def _in_growing_box(
    problem: Problem, request: Request[PlanningOptions], final: bool
) -> tuple[Candidate, Array]:
    """The best plan, and the sides of ours that it still touches.

    A plan that is not `final` only has to start IPOPT, which knows neither our box nor our mesh.
    """
    monitor, widenings = request.monitor, 0
    with compiling():
        given = request.steps, request.scheme
        choose = partial(default_discretisation, problem, *given)
        steps, scheme = problem.cached(("planning mesh", *given), choose)
        box = SearchBox.of(problem, request.guess, request.p)
    if not box.added.any():
        return _on_finer_meshes(problem, request, box, steps, scheme, final)

    def widen(result: Candidate, touched: Array) -> bool:
        nonlocal box, request, widenings
        if monitor.stop:
            return False
        monitor.history.clear()  # the next search has other tolerances
        if result.trajectory is not None:
            request = replace(request, guess=Guess(problem, trajectory=result.trajectory))
        if grows := bool(touched.any()) and widenings < MOST_WIDENINGS:
            box, widenings = box.widened(touched), widenings + 1
        return grows

    with monitor.tracing(BOX) as part:
        while widen(*(found := _plan_on(problem, request, box, steps, scheme, SIZING_SHARE))):
            pass
        part.iterations, part.note = widenings, box.describe(problem, request.units)
    while not monitor.stop:
        found = _on_finer_meshes(problem, request, box, steps, scheme, final)
        if not (final and found[1].any()) or widenings == MOST_WIDENINGS or not widen(*found):
            break
        monitor.trace.append(Part(BOX, iterations=1, note=box.describe(problem, request.units)))
    result, touched = found
    message = f"{result.message} The search kept to {box.describe(problem, request.units)}."
    if touched.any():
        message += (
            " The plan touches that box, so a better one may lie outside, or the cost may have no bound."
        )
    # What holds within a box of ours is no proof about the model.
    status = Status.feasible if result.status is Status.optimal else result.status
    return replace(result, status=status, message=message, bound=None), touched


def _on_finer_meshes(
    problem: Problem, request: Request[PlanningOptions], box: SearchBox, steps: int, scheme: str, final: bool
) -> tuple[Candidate, Array]:
    if not request.steps:  # where the data already ask for shorter steps, doubling starts from those
        steps = max(steps, round(1 / max(np.diff(f).max() for f in _mesh(problem, request, steps).fractions)))
    most = request.steps or steps * 2**RETRIES
    solves = finer_meshes(lambda n, _: _plan_on(problem, request, box, n, scheme), steps, lambda n: n <= most)
    for count, _, found in solves:
        path = found[0].trajectory
        done = count == most or request.monitor.stop or not (final or found[0].status is Status.feasible)
        if done or path is None or not too_coarse(problem, path, request.p):
            break
        request.monitor.history.clear()  # those costs belong to the coarser problem
        last = request.monitor.trace[-1]
        last.note = f"set aside, since {count} steps were too few for its plan"
    result, touched = found
    if result.status is Status.infeasible and path is not None and not request.steps:
        message = f"{result.message} That holds on {count} steps; more may have room."
        result = replace(result, status=Status.failed, message=message)
    return result, touched


def _mesh(problem: Problem, request: Request[PlanningOptions], steps: int) -> Mesh:
    return uniform_mesh(problem, steps) if request.steps else default_mesh(problem, steps, request.p)


def _plan_on(
    problem: Problem,
    request: Request[PlanningOptions],
    box: SearchBox,
    steps: int,
    scheme: str,
    share: int = 1,
) -> tuple[Candidate, Array]:
    p, monitor, options, method = request.p, request.monitor, request.options, request.method or "sopms"
    mesh = _mesh(problem, request, steps)
    space = SearchSpace.of(problem, mesh, box)
    if (space.lower > space.upper).any():
        message = "An unknown has no value within all its bounds."
        return Candidate(Status.infeasible, message, method=method), np.zeros_like(box.added)
    given = given_constants(options.lipschitz, problem, mesh.steps, space.axes)
    with compiling():
        # With steps from the user, or for a bound, the discrete problem holds at the nodes and only there.
        between = not (request.steps or problem.discrete or method == "op")
        recipe = scheme, request.quadrature, between
        key = ("planning", *(nodes.tobytes() for nodes in mesh.fractions), *recipe, open_sides(problem, p))
        chain = problem.cached(key, partial(build_chain, problem, mesh, *recipe, p))
        levels = LEVELS if chain.constrained else 1
        budget = -(-(options.budget or default_budget(chain.work, space.size, levels)) // share)
        check_memory(chain, space.size, budget, levels + (method == "sopms"))
        rollouts = Rollouts(chain, space, p, BLEND if space.finite.any() and method != "op" else 0.0)

    refining = request.method is None and not request.pure if options.refine is None else options.refine
    limits = ConstraintScales.of(
        rollouts, p, lambda: estimate_scales(problem, first_guess(problem, Guess(problem), p), p).x
    )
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
    with progress.tracing(method.upper(), f"on {mesh.steps} steps"):
        search.run()
    if refining and not search.whole.enumerated:
        improve(problem, search, allowance, request.seed)
        if request.feasibility_tol is None and not constants.bounds_violation:
            if not rollouts.best.feasible:
                tolerance = loosen(rollouts, limits, rollouts.best, False)
            elif not (monitor.stop or space.finite.all()):
                tolerance = tighten(search, limits, allowance // 2, request.seed) or tolerance

    trajectory = rollouts.trajectory(rollouts.best.point, problem, mesh, scheme, request.quadrature)
    return candidate(problem, request, search, constants, trajectory, tolerance), rollouts.touched(box.added)
