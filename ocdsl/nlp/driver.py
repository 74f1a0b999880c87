"""From a request to a candidate. The pyomo backend comes through here too, with its own `Settings`."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.compiler.analysis.continuity import true_jumps
from ocdsl.compiler.analysis.structure import quote, structure
from ocdsl.compiler.analysis.time_data import moving_switches
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.rewrites.smoothing import smoothed
from ocdsl.compiler.rewrites.widening import ADDED
from ocdsl.errors import ModelError
from ocdsl.limits import memory_bytes
from ocdsl.nlp.adaptivity.refinement import Refined
from ocdsl.nlp.adaptivity.remeshing import settled
from ocdsl.nlp.integer.rounding import solve_finite
from ocdsl.nlp.multistart.corners import around_corners
from ocdsl.nlp.multistart.search import finish, search
from ocdsl.nlp.transcription.epigraph import epigraph
from ocdsl.numerics.discretization.schemes import COLLOCATION_SCHEMES
from ocdsl.numerics.initialization.starting import SAMPLES, first_guess
from ocdsl.results.verification.audit import audit
from ocdsl.trace import Part

from . import switching
from .diagnosis import index_problems, index_rises
from .mesh_plan import LONG_MESH, MeshPlan
from .outcome import Duals, Settings
from .runner import Runner, Solved, Work

FEATURES = frozenset({"start", "delays"})
"""Those of `Problem.features` that the NLP solves."""
Pair = tuple[float, float]
_BYTES, _SECONDS = (
    2000,
    1e-5,
)  # for each unknown, measured: the peak memory; and the set-up with IPOPT's first step
_GRACE = 2.0  # seconds past the time limit, for a set-up that cannot be interrupted
_NEARLY = 5e-3  # an error of the cost with which an answer is still optimal, unless the user gave a tolerance


@dataclass(frozen=True, eq=False)
class Memory:
    """What a candidate passes to the next solve, so that it starts on the same grid with the multipliers."""

    plan: MeshPlan
    solved: Solved
    cold_steps: int
    """The intervals that the last solve from scratch needed. Warm solves only add to a mesh, so one that
    has outgrown this is given up."""
    vouched: bool = False
    """Whether the error control has made sure that the referee accepts the solution."""

    def __reduce__(self) -> tuple[object, ...]:
        return type(None), ()  # it refers to compiled code, which means nothing in another process


def check_options(solver_options: object, smoothing: object) -> None:
    if not (isinstance(solver_options, Mapping) and all(isinstance(name, str) for name in solver_options)):
        raise ModelError("solver_options must be a dict by name, such as {'max_iter': 500}.")
    number = isinstance(smoothing, Real) and not isinstance(smoothing, bool)
    if smoothing is not None and not (number and 0 < float(smoothing) < math.inf):  # type: ignore[arg-type]
        raise ModelError(f"smoothing must be a positive number, such as 75, not {smoothing!r}.")


def refusals(
    problem: Problem, request: Request[Any], smoothing: float | None, dearer: Pair = (1, 1)
) -> list[str]:
    """Why an NLP cannot stand for the problem. `dearer` multiplies the estimates of memory and set-up
    time."""
    reasons = list(problem.cached("nlp refusals", lambda: index_problems(problem)))
    if problem.infinite:
        reasons.append("the horizon is infinite; give a finite one, or use the hjb backend")
    needed = _unknowns(problem, request) * _BYTES * dearer[0]
    if needed > 2**28 and needed > (free := memory_bytes()):
        reasons.append(
            f"{request.steps:,} steps need about {needed / 2**30:.1f} GB, and this process may use "
            f"{free / 2**30:.1f}; use fewer steps, a scheme of lower order such as 'trapezoid', or for a "
            "linear model the highs or the splitting backend"
        )
    found = structure(problem)
    if smoothing is None and (jumps := true_jumps(problem, request.p)):
        other = (
            "'planning' or 'hjb' (nomad takes jumps at instants only)" if found.running_jumps else "'nomad'"
        )
        reasons.append(
            f"the cost or a constraint jumps at {quote(jumps[0])}, where derivatives say nothing; use the "
            f"backend {other}, or smoothing=75 (larger is sharper) to solve a smoothed model"
        )
    elif problem.ns:
        stated = problem if smoothing is None else smoothed(problem, smoothing)
        for i in epigraph(stated, request.p).inexact_peaks:
            peak = next(phase.peaks[i] for phase in problem.phases if not phase.peaks[i].is_constant())
            reasons.append(
                f"the model gains from a large maximum over time of {quote(peak)} (or a small minimum), "
                "which no set of smooth constraints expresses; use .at(t), or a phase that ends at the peak"
            )
    return reasons


def _unknowns(problem: Problem, request: Request[Any]) -> int:
    """Of the NLP on the user's mesh."""
    radau = request.scheme == "radau" or not (
        request.scheme or request.quadrature or request.method not in (None, "collocation")
    )
    rows = 3 if radau else 2 if request.scheme == "hermite_simpson" else 1
    return rows * (request.steps or 0) * len(problem.phases) * (problem.nx + problem.nu)


def plan_for(request: Request[Any], problem: Problem | None = None) -> tuple[str, MeshPlan]:
    method, scheme = request.method, request.scheme
    if scheme is None and method is None and problem and not problem.nz and moving_switches(problem):
        scheme = "rk4"  # its steps split at a switch whose time is unknown, so they have its derivative
    if scheme is None:
        scheme = "radau" if method in (None, "collocation") and request.quadrature is None else "rk4"
    collocated = scheme in COLLOCATION_SCHEMES
    if collocated and method not in (None, "collocation"):
        raise ModelError(
            f"The scheme {scheme!r} is collocation; {method} needs a step scheme, such as 'rk4'."
        )
    if collocated and request.quadrature is not None:
        raise ModelError(f"The scheme {scheme!r} has its own quadrature; leave quadrature out.")
    plan = MeshPlan(
        scheme, request.quadrature, request.steps, request.tol, request.seed, bool(problem and problem.delays)
    )
    return method or ("collocation" if collocated else "multiple_shooting"), plan


def solve(
    problem: Problem,
    request: Request[Any],
    settings: Settings,
    smoothing: float | None = None,
    dearer: Pair = (1, 1),
) -> Candidate:
    """Solve a problem that has no `refusals`. Of `settings`, only the choice of solver is read."""
    method, plan = plan_for(request, problem)
    if (set_up := _unknowns(problem, request) * _SECONDS * dearer[1]) > request.monitor.remaining + _GRACE:
        why = f"Stopped by the time limit: {request.steps:,} steps take about {set_up:.0f} s to set up."
        return Candidate(Status.failed, why, method=method)
    settings = replace(
        settings,
        monitor=request.monitor,
        feasibility_tol=request.feasibility_tol or DEFAULT_FEASIBILITY_TOL,
        single_shooting=method == "single_shooting",
        tol=_solver_tol(plan),
        pure=request.pure,
    )
    stated = problem if smoothing is None else smoothed(problem, smoothing)
    runner, guess, relaxed = Runner(stated, request.p, settings, Work()), request.guess, None
    finite = structure(problem).finite_controls
    refined = None if finite else _resume(runner, plan, request)
    memory = guess.warm_start if refined else None
    if refined is None:
        samples = plan.steps if plan.steps and plan.steps <= LONG_MESH else SAMPLES
        start, near = first_guess(problem, guess, request.p, samples), guess.trajectory is not None
        if finite:
            refined, relaxed = solve_finite(runner, plan, start, near)
        elif plan.refines and not request.pure and switching.applies(stated):
            refined = switching.solve_switched(runner, plan, start, near)
        if refined is None:
            refined = (
                search(runner, plan, start, near)
                if near or request.pure
                else around_corners(runner, plan, start)
            )
    if runner.work.fallbacks:
        request.monitor.trace.append(
            Part("IPOPT", note=f"it took over {runner.work.fallbacks} of Fatrop's solves")
        )
    candidate = _candidate(problem, runner, plan, refined, relaxed, smoothing)
    cold_steps = memory.cold_steps if isinstance(memory, Memory) else refined.solved.grid.mesh.steps
    vouched = refined.vouched and stated is problem and not finite
    warm_start = (
        Memory(plan, refined.inner or refined.solved, cold_steps, vouched) if refined.success else None
    )
    return replace(candidate, method=method, warm_start=warm_start)


def _solver_tol(plan: MeshPlan) -> float:
    if plan.tol is None:
        return 1e-9 if plan.steps else 1e-8
    return max(1e-13, plan.tol if plan.steps else min(1e-8, plan.tol / 100))


def _resume(runner: Runner, plan: MeshPlan, request: Request[Any]) -> Refined | None:
    """One warm solve on the grid of the solution that is the guess, if it came from the same request."""
    memory, start = request.guess.warm_start, request.guess.trajectory
    if not (
        isinstance(memory, Memory)
        and start
        and memory.solved.problem is runner.problem
        and memory.plan == plan
    ):
        return None
    earlier = memory.solved
    if plan.steps is None and (not plan.refines or earlier.grid.mesh.steps > 2 * memory.cold_steps):
        return None
    solve = partial(
        runner.run, settled(earlier), start, earlier.scales, near=True, earlier=earlier, max_iterations=100
    )
    solved = runner.traced(runner.algorithm(earlier.grid), solve, "warm-started from the guess's multipliers")
    if solved.outcome.status is not Status.optimal:
        return None
    refined = finish(runner, plan, solved, thorough=False)
    return None if refined.broke_down else refined


def _candidate(
    problem: Problem,
    runner: Runner,
    plan: MeshPlan,
    refined: Refined,
    relaxed: float | None,
    smoothing: float | None,
) -> Candidate:
    solved, outcome = refined.solved, refined.solved.outcome
    status, cost, notes = outcome.status, solved.cost, [outcome.message[0].upper() + outcome.message[1:]]
    stats: dict[str, Any] = {"iterations": runner.work.iterations, "solves": runner.work.solves}
    stats |= {"steps": solved.grid.mesh.steps, "scheme": solved.grid.scheme}
    if relaxed is not None:
        stats["relaxed_cost"] = problem.sign * relaxed
        notes.append(f"With the finite sets relaxed, the cost is {problem.sign * relaxed:.8g}")
    if refined.shortfall and solved.converged and plan.tol is None and refined.error <= _NEARLY:
        notes.append(
            f"The cost has settled only to about {max(refined.error, 1e-6):.0e}: {refined.shortfall}"
        )
    elif refined.shortfall and outcome.success:
        notes.append(f"The tolerance was not reached: {refined.shortfall}")
        if plan.refines or plan.tol is not None or runner.stop:
            status = Status.feasible
    if outcome.success and (time := index_rises(problem, solved.trajectory, runner.p)) is not None:
        notes.append(
            f"Near t = {time:.6g} the algebraic equations are singular: the DAE's index rises there, and "
            "the path may change from one of their roots to another"
        )
    if solved.on_trust_bound:
        status = Status.feasible
        notes.append("It rests on a limit that the solver added to stay where the model is defined")
    if runner.problem is not problem and outcome.success:
        stats["smoothed_cost"] = problem.sign * cost
        cost = audit(problem, solved.trajectory, runner.p, runner.settings.feasibility_tol).cost
        notes.append(
            f"The jumps were smoothed (smoothing={smoothing:g}); the cost shown is the unsmoothed one"
        )
    candidate = Candidate(status, ". ".join(notes) + ".", solved.trajectory, stats=stats)
    if not outcome.success:
        return candidate
    runner.settings.monitor.update(cost=cost)
    return replace(candidate, cost=cost, **_multipliers(outcome.duals))


def _multipliers(duals: Callable[[], Duals] | None) -> dict[str, Any]:
    if duals is None:
        return {}

    def named() -> dict[str, Array]:
        return {name: np.asarray(v) for name, v in duals().multipliers.items() if not name.startswith(ADDED)}

    return {
        "costate": lambda: duals().costate,
        "hamiltonian": lambda: duals().hamiltonian,
        "sensitivity": lambda: duals().sensitivity,
        "multipliers": named,
    }
