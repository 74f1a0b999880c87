"""The hybrid method of Audet, Bouchet and Bourdin: MADS over the knots, and IPOPT between them."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request
from ocdsl.compiler.problem import Problem
from ocdsl.monitor import Monitor
from ocdsl.nlp.driver import plan_for
from ocdsl.nlp.multistart.search import Plan
from ocdsl.nlp.outcome import Settings
from ocdsl.nlp.runner import Solved, Work
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.doubling import finer_meshes
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.starting import first_guess
from ocdsl.results.verification.referee import referee

from .derived import read
from .first_path import first_path
from .mads.blackbox import Blackbox, Evaluation
from .mads.client import BLOCK, Region, minimise, scatter
from .mads.knots import Instant, Knots, knots_at, place_knots
from .mads.reach import covering, reachable_box
from .options import NomadOptions
from .plateaus.subproblem import PlateauSolution, PlateauSolver
from .plateaus.walk import PlateauWalk
from .report import answer, failure
from .rollout import choose_meshes

_FIRST_FRAME = 0.25  # of each range
_PRECISION = 0.02  # of the first frame; the last NLP does the rest
_MOST_ADDED_KNOTS = 2  # each adds a whole state to NOMAD's variables
_SEARCH_SHARE = 0.75  # of a time limit; the last NLPs have the rest
_GRACE = 2.0  # seconds after a stop, to bring the best path onto the mesh that was asked for


def solve(problem: Problem, request: Request[NomadOptions]) -> Candidate:
    plan_for(replace(request, method=None))  # refuses a quadrature that the scheme cannot have
    start = first_guess(problem, request.guess, request.p)
    meshes = choose_meshes(problem, start, request.p, request.steps, request.scheme, request.quadrature)
    coarse, final = (_grid(problem, request, meshes.scheme, n) for n in (meshes.search, meshes.final))
    knots_at(problem, request.options.knots, coarse.mesh, start.w, request.p)  # refuse bad times at once
    tol = request.feasibility_tol or DEFAULT_FEASIBILITY_TOL
    settings = Settings(tol=max(1e-13, request.tol or 1e-9), feasibility_tol=tol, monitor=request.monitor)
    work = Work()
    base = first_path(problem, request, meshes.search, coarse, settings, work)
    if not base.success and meshes.search < meshes.final and not request.monitor.stop:
        coarse, base = final, first_path(problem, request, meshes.final, final, settings, work)
    if not base.success:
        stats = {"iterations": 0, "solves": work.solves}
        return Candidate(base.outcome.status, base.outcome.message + ".", method="hybrid", stats=stats)
    return _Hybrid(problem, request, base, coarse, final, settings, work).run()


def _grid(problem: Problem, request: Request[NomadOptions], scheme: str, steps: int) -> Grid:
    """The grid that the casadi backend would use, so that both solve the same discrete problem."""
    return Plan(scheme, request.quadrature, steps, None, request.seed).grid(problem, steps)


class _Hybrid:
    """One solve, from a first feasible path on."""

    def __init__(
        self,
        problem: Problem,
        request: Request[NomadOptions],
        base: Solved,
        coarse: Grid,
        final: Grid,
        settings: Settings,
        work: Work,
    ) -> None:
        self.problem, self.request, self.grid, self.work = problem, request, coarse, work
        self.monitor, self.searching = request.monitor, request.monitor.share(_SEARCH_SHARE)
        self.random = np.random.default_rng(request.seed)
        self.base, self.scales = base.trajectory, covering(base.scales, [base.trajectory])
        self.feasibility_tol = settings.feasibility_tol
        self.evaluations = self.polls = self.cache_hits = self.failures = 0
        self.history: list[tuple[int, float]] = []
        self.polished: list[Evaluation] = []
        self.converged, self.workers = False, 1
        self._place(
            knots_at(problem, request.options.knots, coarse.mesh, self.base.w, request.p), [self.base]
        )
        self.plateaus = PlateauSolver(problem, request.p, settings, self.blackbox.units, work)
        self.walk = PlateauWalk(self.plateaus, coarse, final)
        self.budget = request.options.budget or min(200, 8 + 12 * len(self.knots.pins))

    def _place(self, added: tuple[Instant, ...], paths: list[Trajectory]) -> None:
        """Set up the search for some knots, with the paths that are known."""
        p, tol = self.request.p, self.feasibility_tol
        # Collocation shares a control between two intervals, so its segments would not be independent.
        self.knots: Knots = place_knots(self.problem, p, added, may_cut=not self.grid.collocated)
        reach = reachable_box(
            self.knots, self.grid, p, self.base, self.scales, self.searching, self.work, self.random
        )
        self.region = Region(reach.lower, reach.upper, _FIRST_FRAME * reach.units.ranges)
        self.blackbox = Blackbox(self.knots, self.grid, p, reach.units, tol, self.request.options.workers)
        self.blackbox.work = self.work
        for path in (*paths, *reach.paths[1:]):
            self.blackbox.add(path)

    def run(self) -> Candidate:
        try:
            self._polish_guess()
            self._polish(2)
            self.converged = not len(self.knots.pins)
            while len(self.knots.pins) and not self._spent():
                self._search()
                self._polish(3)
                if self._failing() and not self._spent() and not self._decided():
                    self._add_knot()
                elif self.request.options.budget is None:
                    break
        finally:
            self._close()
        self.walk.try_competitors(self._readings)
        self.walk.settle()
        stopped = self.monitor.why if self.searching.stop else None
        if self.monitor.stop:
            self._finish_after_stop()
        elif self.request.steps is None and not self.problem.discrete:
            self._refine()
        self._report()
        if self.walk.best is None or self.walk.unbounded:
            return failure(self.problem, self.request.p, self.walk, stopped, self._stats())
        if stopped is None and self.request.options.budget and not self.converged:
            stopped = "the budget"
        return answer(self.problem, self.walk, self.knots, stopped, self._stats())

    @property
    def _readings(self) -> list[Array]:
        """Of the paths known, as the user's problem reads them, which has no points at added knots."""
        return [read(self.problem, known.trajectory, self.request.p) for known in self.blackbox.known]

    def _spent(self) -> bool:
        return self.evaluations >= self.budget or self.searching.stop or self.walk.unbounded is not None

    def _search(self) -> None:
        """Scatter a few points over the reachable box, and run MADS from the best."""
        count = BLOCK * -(-len(self.knots.pins) * 3 // BLOCK)
        points = scatter(self.region, min(count, max(1, (self.budget - self.evaluations) // 3)), self.random)
        found = [one for k in range(0, len(points), BLOCK) for one in self._evaluate(points[k : k + BLOCK])]
        if not found:
            return
        self.converged |= minimise(
            lambda block: map(self.blackbox.outputs, block, self._evaluate(block)),
            min(found, key=lambda one: one.rank).point,
            self.region,
            precision=_PRECISION,
            seed=int(self.random.integers(2**31)),
            stop=lambda: self._spent() or self._failing(),
        )

    def _evaluate(self, proposals: Array) -> list[Evaluation]:
        proposals, begun = proposals[: self.budget - self.evaluations], time.perf_counter()
        found = self.blackbox.evaluate(proposals, self.searching) if len(proposals) else []
        self.evaluations, self.polls = self.evaluations + len(found), self.polls + 1
        self.failures += sum(not one.converged for one in found)
        ahead = (time.perf_counter() - begun) / BLOCK * (self.budget - self.evaluations)
        self.blackbox.workers.expect(min(ahead, self.searching.remaining))
        self._report()
        return found

    def _failing(self) -> bool:
        """Whether a segment fails so often that another knot is worth trying."""
        room = len(self.knots.added) < len(self.request.options.knots) + _MOST_ADDED_KNOTS
        return room and self.problem.nx <= 10 and self._new_knot() is not None

    def _decided(self) -> bool:
        """Whether a costlier search could only vary the path within the best plateau, unasked."""
        return self.request.options.budget is None and self.walk.uncontested(self._readings)

    def _new_knot(self) -> Instant | None:
        ends = (0.0, *self.knots.cuts, 1.0)
        for index, failed in enumerate(self.blackbox.failures):
            if sum(failed) >= 5:
                phase = len(self.problem.phases) // 2
                nodes = self.grid.mesh.fractions[phase]
                taken = [fraction for other, fraction in self.knots.added if other == phase]
                marks = np.unique(np.clip([0.0, *taken, 1.0], ends[index], ends[index + 1]))
                widest = int(np.diff(marks).argmax())
                middle = float(nodes[self.grid.mesh.node(phase, marks[widest : widest + 2].mean())])
                if marks[widest] < middle < marks[widest + 1]:
                    return phase, middle
        return None

    def _add_knot(self) -> None:
        knot, paths = self._new_knot(), [known.trajectory for known in self.blackbox.known]
        assert knot is not None
        self._close()
        self._place(tuple(sorted((*self.knots.added, knot))), paths)
        if self.request.options.budget is None:
            self.budget = self.evaluations + min(200, 8 + 4 * len(self.knots.pins))

    def _close(self) -> None:
        blackbox = self.blackbox
        blackbox.workers.close()
        self.cache_hits += blackbox.cache_hits
        self.workers = max(self.workers, blackbox.workers.used)

    def _polish_guess(self) -> None:
        """The first path has left the guess's plateau, which the user may have had good reason to choose."""
        problem, guess, p = self.problem, self.request.guess, self.request.p
        if len(self.plateaus.jumps) and (guess.trajectory or guess.entries or problem.guesses):
            start = first_guess(problem, guess, p)
            plateau = self.plateaus.jumps.plateau(read(problem, start, p), p)
            self.polished = [self.blackbox.add(a.trajectory) for a in self.walk.polish([(plateau, start)])]

    def _polish(self, count: int) -> None:
        """Finish the most promising points that have not been finished."""
        promising = self.blackbox.promising(count)
        fresh = [one for one in promising if one not in self.polished]
        starts = [(one.plateau, one.trajectory) for one in fresh]
        if best := self.walk.best:  # its plateau may have several basins, entered from several sides
            starts += [(best.plateau, path) for plateau, path in starts if plateau != best.plateau]
        results = self.walk.polish(starts)
        self.polished = promising + [self.blackbox.add(solution.trajectory) for solution in results]
        self.walk.settle()
        self._report()

    def _finish_after_stop(self) -> None:
        """After a stop, the best path may exist on the search's grid alone."""
        self.plateaus.settings = replace(self.plateaus.settings, monitor=Monitor(_GRACE))
        found, best = self.blackbox.promising(1)[0], self.walk.best
        if best is None or (found.violation == 0 and found.cost < best.cost - 1e-2 * abs(best.cost)):
            fine = self.plateaus.solve(found.plateau, found.trajectory, self.walk.final)
            if np.isfinite(fine.cost):
                self.walk.offer(fine)

    def _refine(self) -> None:
        """The user left the mesh to us: halve its intervals while the referee objects."""
        walk, first = self.walk, self.walk.best
        if first is None:
            return

        def solve_on(steps: int, coarser: PlateauSolution | None) -> PlateauSolution:
            grid = _grid(self.problem, self.request, walk.final.scheme, steps)
            return self.plateaus.solve(first.plateau, coarser.trajectory, grid) if coarser else first

        steps = len(first.trajectory.arcs[0].edge_rows) - 1
        for _, coarser, found in finer_meshes(solve_on, steps, lambda count: count <= 8 * steps):
            if coarser and not found.converged:
                return
            if coarser:
                walk.best = None
                walk.offer(found)
            if referee(
                self.problem, (walk.best or found).trajectory, self.request.p, self.feasibility_tol
            ).ok:
                return

    def _report(self) -> None:
        best = self.walk.best
        if best and (not self.history or best.cost != self.history[-1][1]):
            self.history.append((self.evaluations, best.cost))
        self.monitor.update(self.evaluations, self.budget, best.cost if best else None)

    def _stats(self) -> dict[str, Any]:
        best = self.history[-1:] if self.history and self.history[-1][0] < self.evaluations else []
        return {
            "iterations": self.polls,
            "evaluations": self.evaluations,
            "failed_evaluations": self.failures,
            "cache_hits": self.cache_hits,
            "solves": self.work.solves,
            "ipopt_iterations": self.work.iterations,
            "variables": self.knots.labels,
            "segments": len(self.knots.cuts) + 1,
            "search_steps": self.grid.mesh.steps,
            "workers": self.workers,
            "history_evaluations": np.array([*self.history, *((self.evaluations, c) for _, c in best)]),
        }
