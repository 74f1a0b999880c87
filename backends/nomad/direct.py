"""NOMAD over the controls themselves. It takes jumps anywhere, and suits a few dozen unknowns at most."""

from collections.abc import Iterator

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.compiler.problem import Problem, stack
from ocdsl.numerics.discretization.mesh import uniform_mesh
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import FAR, estimate_scales
from ocdsl.numerics.initialization.starting import first_guess
from ocdsl.results.verification.audit import Audit, audit

from .mads.client import Region, minimise
from .options import NomadOptions
from .rollout import Rollout

STEPS = 20  # MADS is efficient on a few dozen variables
MOST_UNKNOWNS = 5000  # each of NOMAD's cached points holds them all
_EQUALITY_TOL = 1e-3  # a direct search can only approach an equality
_PRECISION = 1e-5  # of the first frame; well below what an equality is allowed


def count_unknowns(problem: Problem, steps: int | None) -> int:
    return (steps or STEPS) * len(problem.phases) * problem.nu + problem.nw


class _Controls:
    """The blackbox. A point is the first state, the static unknowns, and then every interval's controls."""

    def __init__(self, problem: Problem, request: Request[NomadOptions]) -> None:
        self.problem, self.request, p = problem, request, request.p
        steps = request.steps or STEPS
        mesh, guess = uniform_mesh(problem, steps), first_guess(problem, request.guess, p, steps)
        self.rollout = Rollout(problem, mesh, request.scheme or "rk4", request.quadrature, p)
        scales = estimate_scales(problem, guess, p)
        parts = [
            (guess.arcs[0].x[0], *problem.initial.at(p), scales.x),
            (guess.w, *problem.static_box.at(p), scales.w),
        ]
        columns = [np.array(part) for part in parts]
        ends = [(-np.inf, np.inf) if values is None else values[[0, -1]] for values in problem.control_values]
        hulls = np.array(ends).reshape(-1, 2).T
        for phase, u in zip(problem.phases, self.rollout.controls_of(guess), strict=True):
            lower, upper = np.clip(phase.control_box.at(p), *hulls)
            columns.append(np.array(np.broadcast_arrays(u, lower, upper, scales.u)).reshape(4, -1))
        self._ends = np.cumsum([part.shape[1] for part in columns])[:-1]
        self.start, lower, upper, size = np.hstack(columns)
        self.region = Region(lower, upper, np.where(upper - lower < FAR, (upper - lower) / 2, size))
        self.tol = request.feasibility_tol or (
            _EQUALITY_TOL if self._has_equalities() else DEFAULT_FEASIBILITY_TOL
        )
        self.budget = request.options.budget or min(20_000, 300 * max(1, int((lower < upper).sum())))
        self.evaluations = self.polls = 0
        self.history: list[tuple[int, float]] = []
        self.rank, self.point = (np.inf, np.inf), self.start
        self.best: tuple[Trajectory, Audit] | None = None

    def _has_equalities(self) -> bool:
        rows = [*self.problem.constraints, *(c for phase in self.problem.phases for c in phase.path)]
        return bool(stack(rows)[1].any() or np.equal(*self.problem.final.at(self.request.p)).any())

    def spent(self) -> bool:
        return self.evaluations >= self.budget or self.request.monitor.stop

    def trajectory(self, point: Array) -> Trajectory:
        state, w, *flat = np.split(point.copy(), self._ends)
        meshes = self.rollout.mesh.fractions
        controls = [u.reshape(len(nodes) - 1, self.problem.nu) for u, nodes in zip(flat, meshes, strict=True)]
        for j, values in enumerate(self.problem.control_values):
            if values is None:
                continue
            for u in controls:
                u[:, j] = values[np.abs(u[:, j, None] - values).argmin(axis=1)]
        return self.rollout(state, controls, w)

    def __call__(self, points: Array) -> Iterator[tuple[float, float]]:
        self.polls += 1
        for point in points[: self.budget - self.evaluations]:
            with np.errstate(all="ignore"):
                trajectory = self.trajectory(point)
            found = audit(self.problem, trajectory, self.request.p, self.tol)
            violation = 0.0 if found.ok else found.violation
            self.evaluations += 1
            if np.isfinite(found.cost) and (violation, found.cost) < self.rank:
                self.rank, self.point, self.best = (violation, found.cost), point, (trajectory, found)
                if found.ok:
                    self.history.append((self.evaluations, found.cost))
            yield found.cost, violation
        self.request.monitor.update(
            self.evaluations, self.budget, self.history[-1][1] if self.history else None
        )


def solve(problem: Problem, request: Request[NomadOptions]) -> Candidate:
    with request.monitor.tracing("MADS over the controls") as part:
        found = _solve(problem, request)
        part.iterations = found.stats["evaluations"]
        part.cost = found.cost if found.cost is not None and found.status is Status.feasible else np.nan
    return found


def _solve(problem: Problem, request: Request[NomadOptions]) -> Candidate:
    controls, converged = _Controls(problem, request), False
    list(controls(np.clip(controls.start, controls.region.lower, controls.region.upper)[None]))
    random = np.random.default_rng(request.seed)
    # On a plateau the frame shrinks for nothing, so MADS starts again until a whole run gains nothing.
    while not (converged or controls.spent()):
        before, seed = controls.rank, int(random.integers(2**31))
        ended = minimise(
            controls, controls.point, controls.region, precision=_PRECISION, seed=seed, stop=controls.spent
        )
        converged = ended and bool(np.allclose(controls.rank, before, rtol=request.tol or 1e-6, atol=0))
    history = np.array(controls.history)
    stats = {
        "iterations": controls.polls,
        "evaluations": controls.evaluations,
        "history_evaluations": history,
    }
    cause = request.monitor.why if request.monitor.stop else "the budget"
    why = "converged" if converged else f"was stopped by {cause}"
    if controls.best is None:
        return Candidate(
            Status.failed, f"MADS {why}, and no control gave a finite cost.", method="direct", stats=stats
        )
    trajectory, found = controls.best
    # MADS often stalls short of an optimum in this many variables, so it never claims one.
    status, message = Status.feasible, f"MADS {why} after {controls.evaluations} evaluations."
    if not found.ok:
        status, message = Status.failed, f"MADS {why} with no feasible point. At best, {found.finding}."
    return Candidate(
        status, message, trajectory, found.cost, "direct", feasibility_tol=controls.tol, stats=stats
    )
