"""The hybrid method of Audet, Bouchet and Bourdin with our additions: NLPs before, around and after MADS."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.compiler.problem import Problem
from ocdsl.monitor import Monitor
from ocdsl.nlp.adaptivity.remeshing import settled
from ocdsl.nlp.driver import plan_for
from ocdsl.nlp.outcome import Settings
from ocdsl.nlp.runner import Solved, Work
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.starting import first_guess
from ocdsl.results.verification.referee import referee
from ocdsl.trace import Part

from .derived import read
from .first_path import first_path
from .mads.blackbox import Blackbox, Evaluation
from .mads.knots import Instant, knots_at, place_knots
from .mads.reach import covering, reachable_box
from .mads.search import ALGORITHM, KnotSearch
from .options import NomadOptions
from .plateaus.competitors import none_feasible
from .plateaus.subproblem import PlateauSolver
from .plateaus.walk import PlateauWalk
from .report import answer, failure
from .rollout import choose_grids

_PRECISION = 0.02  # of the first frame; the last NLP does the rest
_MOST_ROUNDS = 8  # of the default budget, while MADS keeps finding plateaus that the walk did not
_PATIENCE = 3  # rounds that may follow one that did, since a single round often misses
_MOST_ADDED_KNOTS = 2  # each adds a whole state to NOMAD's variables
_SEARCH_SHARE = 0.75  # of a time limit; the last NLPs have the rest
_MESH_ERROR = 1e-3  # of the cost; the search's mesh was chosen for this error in the states
_GRACE = 2.0  # seconds after a stop, to bring the best path onto the mesh that was asked for


def solve(problem: Problem, request: Request[NomadOptions]) -> Candidate:
    p, monitor, work = request.p, request.monitor, Work()
    coarse, final = choose_grids(problem, request)
    knots_at(
        problem, request.options.knots, coarse.mesh, first_guess(problem, request.guess, p).w, p
    )  # checks
    tol = request.feasibility_tol or DEFAULT_FEASIBILITY_TOL
    settings = Settings(tol=max(1e-13, request.tol or 1e-9), feasibility_tol=tol, monitor=monitor)
    with monitor.tracing("IPOPT for a first path") as part:
        base = first_path(problem, request, (coarse, final), settings, work)
        part.iterations = work.iterations
        if base.problem is problem and base.success:
            part.cost = base.cost
        elif base.problem is not problem:
            part.note = "with the jumps held still, and their constraints left out"
    if not base.success:
        stats = {"iterations": 0, "solves": work.solves}
        return Candidate(base.outcome.status, base.outcome.message + ".", method="hybrid", stats=stats)
    adapted = base.grid.key != coarse.key
    coarse = settled(base) if adapted else coarse  # the search needs a mesh on which there is a path
    if request.steps is None and (adapted or base.problem is problem):
        final = coarse  # the last step refines the mesh, and no margin to an edge depends on it
    return _Hybrid(problem, request, base, coarse, final, settings, work).run()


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
        self.monitor, self.feasibility_tol = request.monitor, settings.feasibility_tol
        random = np.random.default_rng(request.seed)
        self.search = KnotSearch(self.monitor.share(_SEARCH_SHARE), random, self._report)
        self.base, self.scales = base.trajectory, covering(base.scales, [base.trajectory])
        self.history: list[tuple[int, float]] = []
        self.polished: list[Evaluation] = []
        self.refuted: str | None = None
        """Why there is no path, if the refinement of the mesh has shown that."""
        self._place(
            knots_at(problem, request.options.knots, coarse.mesh, self.base.w, request.p), [self.base]
        )
        self.plateaus = PlateauSolver(problem, request.p, settings, self.blackbox.units, work)
        self.walk = PlateauWalk(self.plateaus, coarse, final)

    def _place(self, added: tuple[Instant, ...], paths: list[Trajectory]) -> None:
        """Set up the search for some knots, with the paths that are known."""
        p, search, iterations = self.request.p, self.search, self.work.iterations
        # Collocation shares a control between two intervals, so its segments would not be independent.
        self.knots = place_knots(self.problem, p, added, may_cut=not self.grid.collocated)
        with self.monitor.tracing("IPOPT for the reachable box", ", ".join(self.knots.labels)) as part:
            where = self.knots, self.grid, p
            self.box = reachable_box(*where, self.base, self.scales, search.monitor, self.work, search.random)
            self.blackbox = Blackbox(
                *where, self.box.units, self.feasibility_tol, self.request.options.workers
            )
            self.blackbox.work = self.work
            for path in (*paths, *self.box.paths[1:]):
                self.blackbox.add(path)
            part.iterations, part.cost = self.work.iterations - iterations, self._best_known
        search.blackbox, search.region = self.blackbox, self.box.region

    def run(self) -> Candidate:
        request, search, walk = self.request, self.search, self.walk
        try:
            with self._walking():
                self._polish_guess()
                self._polish(2)
            search.converged = not len(self.knots.pins)
            if len(self.knots.pins):
                self._search()
        finally:
            search.close()
        if len(self.plateaus.jumps):
            with self._walking("competing plateaus"):
                walk.try_competitors(self._readings)
                walk.settle()
        stopped = self.monitor.why if search.monitor.stop else None
        if self.monitor.stop:
            with self._walking("after the stop"):
                self._finish_after_stop()
        elif request.steps is None and not self.problem.discrete and walk.lead and not walk.unbounded:
            with self._tracing("IPOPT with mesh refinement"):
                self._refine()
        self._report()
        stats = search.stats(self.history)
        if self.refuted:
            return Candidate(Status.infeasible, f"{self.refuted}.", method="hybrid", stats=stats)
        if walk.best is None or walk.unbounded:
            proven = not walk.unbounded and none_feasible(walk.plateaus, walk.rough, self.knots, self.box)
            return failure(self.problem, request.p, walk, stopped, proven, stats)
        if stopped is None and request.options.budget and not search.converged:
            stopped = "the budget"
        return answer(self.problem, request.units, walk, self.knots, stopped, stats)

    def _search(self) -> None:
        """MADS, and a walk from its best points. A budget of ours is renewed while MADS beats the walk."""
        search, walk, given = self.search, self.walk, self.request.options.budget
        search.budget = given or min(200, 8 + 12 * len(self.knots.pins))
        allowance, patience = search.budget, 0
        while not (search.spent or walk.unbounded):
            before, evaluations = self.blackbox.best, search.evaluations
            with self.monitor.tracing(ALGORITHM) as part:
                search.round(_PRECISION, self._failing, before if patience > 0 else None)
                part.iterations, part.cost = search.evaluations - evaluations, self._best_known
                if not self.blackbox.best.rank < before.rank:
                    part.note = "it found nothing better"
            with self._walking():
                self._polish(3)
            best = self.blackbox.best
            gained = best.plateau != before.plateau and best.rank < before.rank
            patience = _PATIENCE if gained else patience - 1
            if self._failing() and not (search.spent or walk.unbounded or self._decided()):
                self._add_knot()
            elif not given:
                if patience <= 0 or search.evaluations >= _MOST_ROUNDS * allowance:
                    return
                search.budget = search.evaluations + allowance

    @contextmanager
    def _tracing(self, algorithm: str, note: str = "") -> Iterator[Part]:
        iterations = self.work.iterations
        with self.monitor.tracing(algorithm, note) as part:
            yield part
            part.iterations = self.work.iterations - iterations
            part.cost = self.walk.best.cost if self.walk.best else np.nan

    def _walking(self, note: str = "") -> AbstractContextManager[Part]:
        jumping = len(self.plateaus.jumps)
        return self._tracing("IPOPT plateau walk" if jumping else "IPOPT from the best points", note)

    @property
    def _best_known(self) -> float:
        """The least feasible cost on the search's grid."""
        best = self.blackbox.best
        return best.cost if best.violation == 0 else np.nan

    @property
    def _readings(self) -> list[Array]:
        """Of the paths known, as the user's problem reads them, which has no points at added knots."""
        return [read(self.problem, known.trajectory, self.request.p) for known in self.blackbox.known]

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
        self.search.close()
        self._place(tuple(sorted((*self.knots.added, knot))), paths)
        if self.request.options.budget is None:
            self.search.budget = self.search.evaluations + min(200, 8 + 4 * len(self.knots.pins))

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
        """The user left the mesh to us, so solve the best plateau on one that adapts to the path."""
        walk, first, p = self.walk, self.walk.lead, self.request.p
        assert first is not None
        finer = self.plateaus.refined(first, plan_for(replace(self.request, method=None))[1])
        if np.isinf(finer.cost):
            status, smooth = finer.solved.outcome.status, not finer.plateau
            if status is Status.unbounded:
                walk.unbounded = finer
            elif smooth and status is Status.infeasible:  # only the coarse mesh had room between its nodes
                walk.best, self.refuted = None, finer.solved.outcome.message
            return
        # A coarse mesh may undercut the true cost a little. More than that is another local optimum.
        worse = finer.cost > first.cost + _MESH_ERROR * abs(first.cost)
        if worse and walk.best and referee(self.problem, first.trajectory, p, self.feasibility_tol).ok:
            return
        confirmed = self.plateaus.confirm(finer)
        if confirmed or not walk.confirmed:
            walk.best, walk.confirmed = confirmed or finer, confirmed is not None

    def _report(self) -> None:
        best = self.walk.best
        if best and (not self.history or best.cost != self.history[-1][1]):
            self.history.append((self.search.evaluations, best.cost))
        self.monitor.update(self.search.evaluations, self.search.budget, best.cost if best else None)
