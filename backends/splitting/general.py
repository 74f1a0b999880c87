"""Solving one discrete problem of any kind: which steps to try, and in what order.

1. From an earlier iterate, or from a coarser mesh, or from a few sweeps: Newton steps on the active set.
2. If the active set does not settle: interior-point steps, and then a polish on the set that they found.
3. If those stall: the distance between the sets, which tells an infeasible problem from a hard one.
4. At a solution: the proof of a lower bound. If that leaves a gap, the solve goes on.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ocdsl import limits
from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.backends.splitting.formulation.condensing import Condensed, condensed_cost, condenses, riccati_cost
from ocdsl.backends.splitting.formulation.stages import Discrete, Layout, layout
from ocdsl.backends.splitting.formulation.transfer import carry
from ocdsl.numerics.discretization.trajectory import Trajectory

from . import duals
from .conflicts import describe
from .results import Iterate, Result, Settings, trajectory
from .solver import Memory, Solver
from .workspace import APART, DIVERGED, SOLVED, STALLED, Stages

_COARSEST = 50  # steps; fewer do not show the active set
_COARSENING = 10  # an edge of the active set then has a few stages to move, which takes a few Newton steps
_MOST_GROWTH = 1e4  # of a response to a control; past it the condensed problem is too ill-conditioned
_MOST_RESIZINGS = 4  # each frees the variables that the last ones held back
_WILD = 1e6  # times its guessed size: an iterate that comes back from there carries too much rounding
_MOST_SWEEPS = 200_000  # of a plain iteration, which converges only linearly
_RETRIES = (1.0, 1e3, 1e10, 1e-10), (1e3, 1e2, 1e12, 1e-11), (1e6, 1e2, 1e12, 1e-11), (1e-3, 1e6, 1e14, 1e-9)
"""Other starts for the interior point: the reach of the pilot, and its own height, level and damping."""


class General:
    """One discrete problem in the form that suits it.

    `previous` lends its matrices and its factorisation. `spare` is memory that nothing reads any more.
    """

    def __init__(
        self,
        discrete: Discrete,
        settings: Settings,
        previous: General | None = None,
        spare: Memory | None = None,
    ) -> None:
        self.discrete, self.settings, self._spare, self._reported = discrete, settings, spare, False
        self.condensed: Condensed | None = None
        self.kept: Solver | None = None
        mesh = discrete.layout
        if previous is not None and discrete.shares_matrices(previous.discrete):
            self.condensed, self.kept = previous.condensed, previous.kept
            if not self.condensed:
                discrete.matrices = previous.stages.matrices
        elif condenses(mesh, mesh.steps):
            condensed = Condensed(discrete)
            if condensed.growth <= _MOST_GROWTH or not fits(riccati_cost(mesh, mesh.steps)[1]):
                self.condensed = condensed
        self.stages: Stages = self.condensed.stages(discrete) if self.condensed else discrete.stages

    def solve(self, start: tuple[Layout, Iterate] | None = None) -> Result:
        if not self.stages.finite:
            message = "The model gives NaN or infinity at some time on the mesh."
            return Result(self.discrete, Status.failed, message)
        self._reported = True  # a coarse mesh, which comes through `newton` alone, needs no bound or path
        plain = self.settings.iteration.plain
        result = self._plain() if plain else self.newton(start) or self._safeguard()
        for turn in range(_MOST_RESIZINGS + 1):
            floors = self._wanted_sizes(result)
            if floors is None:
                break
            last = plain or turn == _MOST_RESIZINGS or self.settings.monitor.stop
            again = None if last else self._safeguard(floors)
            if again is None or again.status not in (Status.optimal, Status.unbounded):
                message = "The constraints hold, but the multipliers do not show that the cost is the least."
                return replace(result, status=Status.feasible, message=message)
            result = again
        return result

    def _wanted_sizes(self, result: Result) -> Array | None:
        """Larger sizes for the variables, if the proof shows that a solution is not one.

        A variable whose size is taken too small is held by its damping, so its size stays small and its
        gradient passes for none. The proof does not depend on the sizes.
        """
        solver = self.kept
        if solver is None or result.iterate is None or result.cost is None:
            return None
        if result.bound is None:
            wanted = solver.neglected()
            return np.maximum(wanted, solver.floors) if wanted.any() else None
        if abs(result.cost - result.bound) <= solver.resolution:
            return None
        return np.maximum(np.abs(solver.work.z).max(axis=0), solver.floors)  # where the proof went

    def newton(self, start: tuple[Layout, Iterate] | None) -> Result | None:
        """The result, if Newton's method settles."""
        here = self.discrete.layout
        if start is not None and start[0] is not here:
            return self._from_iterate(carry(*start, here), None) if start[1].curved else None
        if start is not None:
            kept, self.kept = self.kept, None
            result = self._from_iterate(start[1], kept)
            if result is not None or not start[1].curved:
                return result
        if not here.curved:
            return None
        source, steps = here.source, max(_COARSEST, here.steps // _COARSENING)
        if here.steps < 4 * _COARSEST or source.problem.discrete or condenses(here, steps):
            return self._from_sweeps()
        coarse = layout(source.problem, source.scheme, source.quadrature, steps)
        found = General(coarse.at(self.discrete.p), self.settings).newton(None)
        return self.newton((coarse, found.iterate)) if found and found.iterate else None

    def _new_solver(self) -> Solver:
        spare, self._spare = self._spare, None
        return Solver(self.stages, self.settings, self.discrete.layout.cone_count, spare)

    def _from_iterate(self, iterate: Iterate, kept: Solver | None) -> Result | None:
        solver = kept or self._new_solver()
        if kept:
            solver.restart(self.stages, self.settings)
        elif len(iterate.sizes) == len(solver.scales.sizes):
            solver.scales.sizes[:] = iterate.sizes
        else:
            solver.state["reach"] = 1.0
        solver.work.z[:] = self.condensed.contract(iterate.z) if self.condensed else iterate.z
        solver.rows.y[:] = iterate.y
        limit, patience = (15, 4) if iterate.curved else (5, 2)
        outcome = solver.newton(limit, patience, curved=iterate.curved, rescale=kept is None)
        return self._solution(solver, curved=iterate.curved) if outcome == SOLVED else None

    def _from_sweeps(self) -> Result | None:
        # Sweeps need no new factorisation, so the wider a stage is, the more of them are worth a Newton step.
        solver, sweeps = self._pilot(sweeps=2), min(2 + round(0.6 * self.stages.matrices.shape[2]), 16)
        outcome = solver.sweep(sweeps) if solver.curved else STALLED
        if outcome != STALLED and solver.newton(15, 2) == SOLVED:
            return self._solution(solver, curved=True)
        self._spare = solver.memory
        return None

    def _pilot(self, reach: float = 1.0, sweeps: int = 4, floors: Array | None = None) -> Solver:
        """A solver whose iterate is on the dynamics, and has about the size of the solution.

        `reach` scales the first guess at the size of the controls.
        """
        solver = self._new_solver()
        solver.state["reach"] = reach
        if floors is not None:
            solver.floors = floors
        solver.sweep(sweeps)
        if floors is None and solver.state["peak"] > _WILD**2 * solver.scales.sizes.dot(solver.scales.sizes):
            # The dynamics magnify the controls, so the cost is far larger than guessed. Scale the path back.
            seen, n = np.abs(solver.work.z).max(axis=0), self.stages.n
            if (factor := (seen[n:] / solver.scales.sizes[n:]).max(initial=0)) > _WILD:
                return self._pilot(reach, sweeps, seen / factor)
        if (rule := self.settings.iteration).sweeps and not rule.plain:
            solver.sweep(rule.sweeps)
        return solver

    def _safeguard(self, floors: Array | None = None) -> Result:
        solver, monitor, feasible = self._pilot(floors=floors), self.settings.monitor, None
        outcome, most = solver.barrier(patience=4), 100 * float(solver.state["first_size"])
        retries = _RETRIES if self.settings.thorough else _RETRIES[:1]
        for turn, (reach, height, level, damping) in enumerate(retries):
            if outcome == SOLVED or monitor.stop:
                break
            solver = self._pilot(reach, floors=floors)
            solver.state["most_size"] = most  # a start from far out must not loosen the tolerance
            conflict = self._conflict(solver, relative=turn % 2 == 1)
            if conflict and feasible is None:
                return conflict
            if feasible is None and solver.violation() <= self.settings.feasibility:
                feasible = self._unfinished(solver)
            outcome = solver.barrier(25, height, level, damping)
            if outcome == DIVERGED and feasible:
                message = "The cost falls without limit. Bound or weigh the controls."
                return Result(self.discrete, Status.unbounded, message)
        if outcome != SOLVED:
            result = self._unfinished(solver)
            return feasible if feasible and result.status == Status.failed and not monitor.stop else result
        result = self._solution(solver, curved=False)
        if not len(solver.rows.cones) and solver.newton(3, 2, curved=(curved := solver.curved)) == SOLVED:
            result = self._solution(solver, curved=curved, bound=result.bound)
            result.stats["polished"] = True
        return result

    def _conflict(self, solver: Solver, *, relative: bool = False) -> Result | None:
        """The verdict on an infeasible problem. Otherwise the solver is left at a feasible point."""
        outcome = solver.approach(relative=relative)
        if not solver.forgive() and outcome == APART:
            message, stats = describe(self.discrete, solver.rows.y, solver.rows.penalty, self.settings.units)
            return Result(self.discrete, Status.infeasible, message, stats=stats)
        return None

    def _plain(self) -> Result:
        rule, solver = self.settings.iteration, self._pilot()
        if not self.settings.pure:  # the sweeps would take long to show that the sets do not meet
            with self.settings.monitor.tracing("feasibility test", "by the interior-point method"):
                tester = General(self.discrete, replace(self.settings, parts={}), self)
                conflict = tester._conflict(tester._pilot())
            if conflict:
                return conflict
        reflection = rule.lam if rule.method == "dr" else rule.beta
        if solver.sweep(_MOST_SWEEPS, reflection / (1 - reflection)) == SOLVED:
            return self._solution(solver, curved=False)
        return self._unfinished(solver, " Without pure, lam, alpha, beta and swap it is accelerated.")

    def _path(self, z: Array) -> Trajectory:
        return trajectory(self.discrete.layout, self.discrete.t, z, self.discrete.control_boxes)

    def _variables(self, solver: Solver) -> Array:
        return self.condensed.expand(solver.work.z[0]) if self.condensed else solver.work.z.copy()

    def _solution(self, solver: Solver, *, curved: bool, bound: float | None = None) -> Result:
        """A `bound` that is known already spares the search for one."""
        state, z, y, self.kept = solver.state, self._variables(solver), solver.rows.y.copy(), solver
        cost, gap, residual = float(state["cost"]), float(state["gap"]), float(state["dual_residual"])
        costate: Callable[[], Array] = solver.work.costate.copy().view
        costate = partial(duals.adjoint, self.discrete, z, y) if self.condensed else costate
        if bound is None and self._reported:
            bound = solver.certify()
        stats = {"form": "condensed" if self.condensed else "riccati", "gap": gap, "dual_residual": residual}
        message = "The constraints hold and the multipliers show no better cost."
        path = self._path(z) if self._reported else None
        if bound is not None:
            proven = self.settings.units.cost_size * abs(cost - bound)
            message = f"The constraints hold and the duality gap is {proven:.1e}."
        iterate = Iterate(z, y, solver.scales.sizes.copy(), curved)
        return Result(self.discrete, Status.optimal, message, path, cost, bound, costate, iterate, stats)

    def _unfinished(self, solver: Solver, advice: str = "") -> Result:
        monitor, z = self.settings.monitor, self._variables(solver)
        why = f"Stopped by {monitor.why}" if monitor.stop else "The iteration did not converge"
        if not np.isfinite(z).all():
            message = f"{why}, and its numbers overflowed. Check the step and the scales."
            return Result(self.discrete, Status.failed, message)
        status = Status.feasible if solver.violation() <= self.settings.feasibility else Status.failed
        message = f"{why}; the constraints are violated by {solver.violation():.3g}.{advice}"
        return Result(self.discrete, status, message, self._path(z))


def fits(size: float) -> bool:
    return size < 2**28 or size < limits.memory_bytes() / 2


def cost_of(layout: Layout, steps: int) -> tuple[float, float]:
    """Rough seconds and bytes, in the form that will be used."""
    return (condensed_cost if condenses(layout, steps) else riccati_cost)(layout, steps)
