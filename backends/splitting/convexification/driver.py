"""From a request to a candidate: the starts, the meshes, and what is reported."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Request, Status
from ocdsl.backends.splitting import duals
from ocdsl.backends.splitting.formulation.stages import layout
from ocdsl.backends.splitting.general import fits
from ocdsl.backends.splitting.meshes import STABLE, divided, fastest_rates
from ocdsl.backends.splitting.results import Settings
from ocdsl.clock import compiling
from ocdsl.compiler.problem import Problem
from ocdsl.nlp.transcription.epigraph import epigraph
from ocdsl.numerics.discretization import schemes
from ocdsl.numerics.discretization.mesh import Mesh, default_mesh, uniform_mesh
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.numerics.initialization import starting
from ocdsl.numerics.initialization.scaling import Scales, estimate_scales, isotropic, rescale
from ocdsl.numerics.native.rows import RowFunction
from ocdsl.results.verification.referee import referee
from ocdsl.trace import Part

from .subproblem import Scaled
from .transcription import CautiousTemplates, SmoothStages, SmoothTemplates
from .trust_region import Descent, Effort, descend

TOL = 1e-6  # of the gain that a step still promises, relative to the cost
_ACCURACY = 3e-4  # the change of the cost from one mesh to the next, which is about the error that is left
_BETWEEN = 2e-5  # the relative error and violation that a mesh aims for: a fifth of what the referee allows
_FIRST_STEPS = 40  # enough to show the arcs of most solutions
_STIFF_STEPS = 500  # a start that needs more of them to be stable begins with implicit Euler
_MOST_STEPS = 6000  # beyond them a refinement takes minutes
_MOST_PIECES = 8  # of an interval in one round, so that the mesh follows a path that still changes
_NUDGE = 0.01  # of each size; it takes the start, and its free ends, off a saddle
_STRETCHES = 1.0, 8.0, 64.0  # of a free duration; too short a one is the usual cause of a failed start
_FIRST_ROUND = Effort(0.3, 5, 300)  # from afar, a low weight lets the cost guide the way to the constraints
_LATER_ROUND = Effort(0.2, 100, 100)  # from a coarser answer, a high one keeps it from drifting off


def solve(problem: Problem, request: Request[Any], settings: Settings) -> Candidate:
    monitor, part = request.monitor, Part("successive convexification")
    monitor.trace.append(part)
    since, search = monitor.solving_seconds, _Search(problem, request, settings)
    try:
        found, error = search.refined(search.first()) if request.steps is None else (search.first(), None)
    except MemoryError as shortage:
        return Candidate(Status.failed, str(shortage))
    part.iterations, part.cost = search.iterations, found.cost
    part.seconds = monitor.solving_seconds - since - sum(inner.seconds for inner in settings.parts.values())
    for inner in settings.parts.values():
        inner.cost, inner.note = found.cost, "on the convex subproblems"
    stats = {**settings.counts, "iterations": search.iterations, "form": "convexified"}
    stats |= {} if error is None else {"mesh_error": settings.units.cost_size * error}
    if found.step is None:
        return Candidate(
            Status.failed, "The model gives NaN or infinity at every start. Give a `guess`.", stats=stats
        )
    status = Status.failed if not found.feasible else Status.optimal if found.stationary else Status.feasible
    message = {
        Status.optimal: "The virtual controls vanish and no convex step gains more: the optimum is local.",
        Status.feasible: "The constraints hold, but the convex steps had not converged.",
        Status.failed: "The virtual controls do not vanish. The model may be infeasible, or need a `guess`.",
    }[status]
    if monitor.stop:
        status, message = Status.feasible if found.feasible else Status.failed, f"Stopped by {monitor.why}."
    path = search.restored(found)
    lazy = {name: partial(of, found, problem) for name, of in _DUALS.items()} if found.feasible else {}
    return Candidate(status, message, path, method=settings.iteration.method, stats=stats, **lazy)  # type: ignore[arg-type]


class _Search:
    """The solves of one request, on the model with its kinks and peaks rewritten as constraints."""

    def __init__(self, problem: Problem, request: Request[Any], settings: Settings) -> None:
        self.rewrite, self.request, self.p = epigraph(problem, request.p, "euler"), request, request.p
        self.problem, self.iterations = self.rewrite.problem, 0
        self.settings, self._restored = replace(settings, tol=request.tol or TOL), dict[Descent, Trajectory]()
        guess = starting.first_guess(problem, request.guess, self.p)
        scales = isotropic(problem, estimate_scales(problem, guess, self.p))
        self.scales = self.rewrite.extend_scales(scales, guess, self.p)
        self.starts = (self.rewrite.extend(path, self.p) for path in self._starts(problem, guess, scales))

    def _starts(self, problem: Problem, guess: Trajectory, scales: Scales) -> Iterator[Trajectory]:
        if self.request.guess.trajectory is None:
            guess = starting.asymmetric(problem, guess, scales, self.p, _NUDGE)
            guess = starting.perturbed(
                problem, guess, self.p, Scales(_NUDGE * scales.x, 0 * scales.u, 0 * scales.w)
            )
        yield (guess := starting.defined(problem, guess, scales, self.p))
        for factor in _STRETCHES if problem.free_time else (1.0,):
            longer = starting.stretched(problem, guess, self.p, factor)
            others = starting.other_guesses(problem, longer, scales, self.p, self.request.seed)
            for other in islice(others, 3 if problem.free_time else 5):
                yield starting.defined(problem, other, scales, self.p)

    def restored(self, found: Descent) -> Trajectory:
        """The path in the model's own variables: always the same object, which the referee remembers."""
        if found not in self._restored:
            self._restored[found] = self.rewrite.restore(found.nlp.trajectory(found.z))
        return self._restored[found]

    def first(self) -> Descent:
        """From the first start that leads to a feasible point."""
        steps, scheme, results = self.request.steps, self.request.scheme, []
        for start in self.starts:
            mesh = default_mesh(self.problem, min(steps or _FIRST_STEPS, _FIRST_STEPS), self.p, start.w)
            if steps is not None and (
                self.problem.discrete or steps <= 2 * _FIRST_STEPS or self.request.guess.trajectory
            ):
                mesh = uniform_mesh(self.problem, steps)
                found = self._solve(mesh, scheme or "rk4", start, self.scales, _FIRST_ROUND)
            else:
                found = self._stable(mesh, start)
                if steps is not None and found.step is not None:
                    found = self._again(found, uniform_mesh(self.problem, steps), scheme)
            results.append(found)
            if found.feasible or self.settings.monitor.stop:
                return found
        return next((found for found in results if found.step is not None), found)

    def _stable(self, mesh: Mesh, start: Trajectory) -> Descent:
        """A solve on a mesh on which RK4 is stable. A stiff start finds one by implicit steps."""
        pieces = self._stable_pieces(mesh, start)
        if sum(map(sum, pieces)) <= _STIFF_STEPS or self.request.scheme:
            mesh = divided(mesh, [np.minimum(each, _MOST_PIECES) for each in pieces])
            return self._solve(mesh, self.request.scheme or "rk4", start, self.scales, _FIRST_ROUND)
        found = self._solve(mesh, "implicit_euler", start, self.scales, _FIRST_ROUND)
        while found.feasible and mesh.steps < _MOST_STEPS and not self.settings.monitor.stop:
            pieces = self._stable_pieces(mesh, found.nlp.trajectory(found.z))
            if max(map(max, pieces)) <= _MOST_PIECES:
                return self._again(found, divided(mesh, pieces), "rk4")
            mesh = divided(mesh, [np.minimum(each, _MOST_PIECES) for each in pieces])
            found = self._again(found, mesh, "implicit_euler")
        return found

    def _stable_pieces(self, mesh: Mesh, path: Trajectory) -> list[Array]:
        pieces = []
        for phase, t in enumerate(mesh.times(self.problem, path.w, self.p)):
            rates = fastest_rates(self.problem, phase, t, *path.sample(phase, t), path.w, self.p)
            needed = np.maximum(rates[:-1], rates[1:]) * np.diff(t) / STABLE
            pieces.append(np.ceil(needed.clip(1, _MOST_STEPS)).astype(int))
        return pieces

    def refined(self, found: Descent) -> tuple[Descent, float | None]:
        """The solve on a mesh on which the cost has settled and the referee agrees, and the cost's error."""
        error, settled = None, False
        while found.feasible and not self.settings.monitor.stop:
            mesh, coarser = (
                divided(found.nlp.layout.mesh, self._pieces(found, settled)),
                found.nlp.layout.mesh,
            )
            if mesh.steps == coarser.steps:
                mesh = divided(mesh, 2)
            if mesh.steps > _MOST_STEPS or not (finer := self._again(found, mesh, None)).feasible:
                break
            if not (found.stationary or finer.stationary):
                return finer, None  # a finer mesh will not cure that
            found, error = finer, error if settled else abs(finer.cost - found.cost)
            settled = error is not None and error <= _ACCURACY * abs(found.cost) + 1e-9
            if (
                settled
                and referee(self.rewrite.original, self.restored(found), self.p, self.settings.feasibility).ok
            ):
                break
        return found, error

    def _pieces(self, found: Descent, settled: bool) -> list[Array]:
        """Two for each interval in which something moves, unless the cost has settled. More where two half
        steps disagree with a whole one, or where a constraint is violated between them."""
        nlp, z, moving = found.nlp, found.z, found.nlp.moving
        sizes = nlp.sizes(z, rescale(self.problem, nlp.trajectory(z), self.scales))
        halfway, scaled = z.copy(), Scaled(nlp, z, sizes)
        halfway[:, :moving] = nlp.values(z, 0.0, 0.5)[:, :moving]
        second = nlp.values(halfway, 0.5, 0.5) / scaled.output_sizes
        errors = len(z) * np.abs(second - nlp.values(z) / scaled.output_sizes)[:, :moving].max(axis=1)
        rows, running = second[:, nlp.n + 1 :], np.append(nlp.layout.source.running, False)[nlp.slots]
        beyond = np.where(running, np.maximum(rows - scaled.upper, scaled.lower - rows), 0).max(
            axis=1, initial=0
        )
        wanted = np.nan_to_num(np.maximum((errors / _BETWEEN) ** 0.2, (beyond / _BETWEEN) ** 0.5), nan=np.inf)
        still = np.abs(np.diff(z, axis=0, append=z[-1:]) / sizes).max(axis=1) < 1e-2 / len(z)
        pieces = np.ceil(wanted.clip(np.where(still | settled, 1, 2), _MOST_PIECES)).astype(int)
        return [part[:-1] for part in np.split(pieces, nlp.layout.starts[1:-1])]

    def _again(self, found: Descent, mesh: Mesh, scheme: str | None) -> Descent:
        path, scheme = found.nlp.trajectory(found.z), scheme or found.nlp.layout.source.scheme
        scales = isotropic(self.problem, rescale(self.problem, path, self.scales))
        return self._solve(mesh, scheme, self._stepped(path, mesh), scales, _LATER_ROUND)

    def _stepped(self, path: Trajectory, mesh: Mesh) -> Trajectory:
        """The path at new nodes, each a short step from the old node before it. Lines would leave defects."""
        arcs = []
        for phase, (arc, t) in enumerate(
            zip(path.arcs, mesh.times(self.problem, path.w, self.p), strict=True)
        ):
            step = schemes.step(self.problem, path.scheme, path.quadrature, phase)
            advance = self.problem.cached(
                ("splitting step", path.scheme, path.quadrature, phase), partial(RowFunction, step)
            )
            k = np.searchsorted(arc.t, t + 1e-12 * (t[-1] - t[0]), "right") - 1
            x = advance(arc.t[k, None], (t - arc.t[k])[:, None], arc.x[k], arc.u[k], path.w, self.p)[0]
            arcs.append(Arc(t, np.where(np.isfinite(x), x, arc.x[k]), arc.u[k]))
        return replace(path, arcs=tuple(arcs))

    def _solve(self, mesh: Mesh, scheme: str, start: Trajectory, scales: Scales, effort: Effort) -> Descent:
        kind = SmoothTemplates if self.request.steps else CautiousTemplates
        with compiling():
            stages = layout(self.problem, scheme, self.request.quadrature, mesh, kind)
        full = stages.source.width + stages.source.statics.start
        if not fits(size := 8.0 * stages.starts[-1] * (full + stages.rows.shape[1]) * (8 * full + 60)):
            raise MemoryError(f"{mesh.steps} steps need about {size / 2**30:.0f} GB. Give fewer.")
        nlp = SmoothStages(stages, self.p)
        z = nlp.variables(start)
        found = descend(nlp, z, nlp.sizes(z, scales), effort, self.settings)
        self.iterations += found.iterations
        return found


def _lifted_costate(found: Descent) -> Array:
    assert found.step is not None
    return np.vstack([found.step.start_costate, found.step.weights[:-1, : found.nlp.n]])


def _hamiltonian(found: Descent, problem: Problem) -> Array:
    nlp = found.nlp
    return duals.hamiltonian(nlp.layout, nlp.p, nlp.trajectory(found.z), _lifted_costate(found))


def _multipliers(found: Descent, problem: Problem) -> dict[str, Array]:
    nlp, added = found.nlp, found.nlp.layout.source.problem
    assert found.step is not None
    named = duals.multipliers(nlp.layout, nlp.times(found.z), found.step.weights[:, nlp.n + 1 :][nlp.used])
    hidden = {b.name for b in (*added.controls, *added.statics)} - {
        b.name for b in (*problem.controls, *problem.statics)
    }
    return {name: values for name, values in named.items() if name not in hidden}


def _sensitivity(found: Descent, problem: Problem) -> Array:
    """By the envelope theorem, the derivative of the Lagrangian at the solution."""
    step, nx = found.step, problem.nx
    assert step is not None

    def lagrangian(p: Array) -> float:
        nlp = SmoothStages(found.nlp.layout, p)
        y = step.weights[:, nlp.n + 1 :]
        limits = np.nan_to_num(np.where(y > 0, nlp.upper, nlp.lower), posinf=0, neginf=0)
        start = np.where(nlp.least[0] == nlp.most[0], nlp.least[0], 0)[:nx]
        return float(
            np.sum(step.weights * nlp.values(found.z)) - np.sum(y * limits) + step.start_costate[:nx] @ start
        )

    return duals.gradient(lagrangian, found.nlp.p)


_DUALS = {
    "costate": lambda found, problem: _lifted_costate(found)[:, : problem.nx],
    "hamiltonian": _hamiltonian,
    "multipliers": _multipliers,
    "sensitivity": _sensitivity,
}
