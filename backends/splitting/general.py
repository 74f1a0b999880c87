"""Solving one discrete problem of any kind: which steps to try, and in what order.

1. From an earlier iterate, or from a coarser mesh, or from a few sweeps: Newton steps on the active set.
2. If the active set does not settle: barrier steps, and then a polish on the set that they found.
3. If those stall: the distance between the sets, which tells an infeasible problem from a hard one.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ocdsl import limits
from ocdsl.backend import Status
from ocdsl.compiler.problem import Array

from . import duals
from .condensing import Condensed, condensed_cost, condenses, riccati_cost
from .conflicts import describe
from .results import Iterate, Result, Settings, trajectory
from .solver import Solver
from .stages import Discrete, Layout, Stages, layout
from .state import APART, DIVERGED, SOLVED, STALLED
from .transfer import carry

_COARSEST, _COARSENING = 50, 10
_MOST_GROWTH = 1e4  # of a response to a control; past it the condensed problem is too ill-conditioned
_MOST_SWEEPS = 200_000
_RETRIES = (
    (1e3, 1e2, 1e12, 1e-11),
    (1.0, 1e3, 1e10, 1e-10),
    (1e6, 1e2, 1e12, 1e-11),
    (1e-3, 1e6, 1e14, 1e-9),
)
"""Other starts for the barrier: the reach of the pilot, and its own height, level and damping."""
_ALLOWANCE = 10
"""The bound allows for a dual residual over this many times the size of each variable."""


class General:
    """One discrete problem in the form that suits it. `previous` lends its matrices and its factorisation."""

    def __init__(self, discrete: Discrete, settings: Settings, previous: General | None = None) -> None:
        self.discrete, self.settings = discrete, settings
        self.condensed: Condensed | None = None
        self.kept: Solver | None = None
        matrices, mesh = None, discrete.layout
        if previous is not None and discrete.shares_matrices(previous.discrete):
            self.condensed, self.kept, matrices = previous.condensed, previous.kept, previous.stages.matrices
        elif condenses(mesh, mesh.steps):
            condensed = Condensed(discrete)
            if condensed.growth <= _MOST_GROWTH or not fits(riccati_cost(mesh, mesh.steps)[1]):
                self.condensed = condensed
        self.stages: Stages = self.condensed.stages(discrete) if self.condensed else discrete.stages(matrices)

    def solve(self, start: tuple[Layout, Iterate] | None = None) -> Result:
        stages = self.stages
        if not np.isfinite(stages.matrices.sum()) or np.isnan(stages.vectors).any():
            return self._verdict(Status.failed, "The model gives NaN or infinity at some time on the mesh.")
        if self.settings.iteration.plain:
            return self._plain()
        return self.newton(start) or self._safeguard()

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

    def _from_iterate(self, iterate: Iterate, kept: Solver | None) -> Result | None:
        solver = kept or Solver(self.stages, self.settings)
        solver.restart(self.stages, self.settings)
        solver.work.z[:] = self.condensed.contract(iterate.z) if self.condensed else iterate.z
        solver.rows.y[:] = iterate.y
        if kept is None and len(iterate.sizes) == len(solver.scales.sizes):
            solver.scales.sizes[:] = iterate.sizes
        limit, patience = (15, 4) if iterate.curved else (5, 2)
        outcome = solver.newton(limit, patience, curved=iterate.curved, rescale=kept is None)
        return self._solution(solver, curved=iterate.curved) if outcome == SOLVED else None

    def _from_sweeps(self) -> Result | None:
        solver = self._pilot()
        if solver.curved and solver.sweep(6) != STALLED and solver.newton(15, 2) == SOLVED:
            return self._solution(solver, curved=True)
        return None

    def _pilot(self, reach: float = 1.0) -> Solver:
        """A solver whose iterate is on the dynamics, and has about the size of the solution.

        `reach` is a first guess at the size of the controls; one that is far too small holds them back.
        """
        solver, n = Solver(self.stages, self.settings), self.stages.n
        solver.scales.sizes[n:] = reach
        solver.scales.sizes[:n] = np.abs(self.stages.start) + (self.stages.start == 0)
        solver.sweep(2)
        return solver

    def _safeguard(self) -> Result:
        solver, monitor = self._pilot(), self.settings.monitor
        outcome = solver.barrier(patience=4)
        if outcome != SOLVED and not monitor.stop:
            for reach, height, level, damping in _RETRIES:
                solver = self._pilot(reach)
                if conflict := self._conflict(solver):
                    return conflict
                outcome = solver.barrier(25, height, level, damping)
                if outcome == DIVERGED:
                    return self._verdict(
                        Status.unbounded, "The cost falls without limit. Bound or weigh the controls."
                    )
                if outcome == SOLVED or monitor.stop:
                    break
        if outcome != SOLVED:
            return self._unfinished(solver)
        result = self._solution(solver, curved=False)
        solver.round_multipliers()
        if not len(solver.rows.cones) and solver.newton(3, 2, curved=(curved := solver.curved)) == SOLVED:
            result = self._solution(solver, curved=curved)
            result.stats["polished"] = True
        return result

    def _conflict(self, solver: Solver) -> Result | None:
        """The verdict on an infeasible problem. Otherwise the solver is left at a feasible point."""
        outcome = solver.approach()
        if solver.state["violation"] <= 0.9 * self.settings.feasibility:
            solver.forgive()
        elif outcome == APART:
            message, stats = describe(self.discrete, solver.rows.y, solver.rows.penalty)
            return replace(self._verdict(Status.infeasible, message), stats=stats)
        return None

    def _plain(self) -> Result:
        rule, solver = self.settings.iteration, self._pilot()
        if conflict := self._conflict(self._pilot()):
            return conflict
        # A relaxation of 2, which is alpha = 1, need not converge once the cost is flat in some direction.
        solver.state["relaxation"] = min(rule.gamma / rule.beta, 1.95)
        reflection = rule.lam if rule.method == "dr" else rule.beta
        if solver.sweep(_MOST_SWEEPS, reflection / (1 - reflection)) == SOLVED:
            return self._solution(solver, curved=False)
        return self._unfinished(solver, " Leave out lam, alpha, beta and swap for the accelerated method.")

    def _variables(self, solver: Solver) -> Array:
        return self.condensed.expand(solver.work.z[0]) if self.condensed else solver.work.z.copy()

    def _solution(self, solver: Solver, *, curved: bool) -> Result:
        state, z, y, self.kept = solver.state, self._variables(solver), solver.rows.y.copy(), solver
        cost, gap, residual = float(state["cost"]), float(state["gap"]), float(state["dual_residual"])
        bound = (
            min(float(state["dual"]), cost - gap) - _ALLOWANCE * residual - 1e-13 * float(state["cost_size"])
        )
        costate = (
            partial(duals.adjoint, self.discrete, z, y) if self.condensed else solver.work.costate.copy().view
        )
        return Result(
            self.discrete,
            Status.optimal,
            f"The constraints hold and the duality gap is {gap:.1e}.",
            trajectory(self.discrete, z),
            cost,
            bound,
            costate,
            Iterate(z, y, solver.scales.sizes.copy(), curved),
            {"form": "condensed" if self.condensed else "riccati", "gap": gap, "dual_residual": residual},
        )

    def _unfinished(self, solver: Solver, advice: str = "") -> Result:
        monitor, z = self.settings.monitor, self._variables(solver)
        why = f"Stopped by {monitor.why}" if monitor.stop else "The iteration did not converge"
        if not np.isfinite(z).all():
            return self._verdict(
                Status.failed, f"{why}, and its numbers overflowed. Check the step and the scales."
            )
        status = Status.feasible if solver.violation() <= self.settings.feasibility else Status.failed
        message = f"{why}; the constraints are missed by {solver.violation():.3g}.{advice}"
        return Result(self.discrete, status, message, trajectory(self.discrete, z))

    def _verdict(self, status: Status, message: str) -> Result:
        return Result(self.discrete, status, message)


def fits(size: float) -> bool:
    return size < 2**28 or size < limits.memory_bytes() / 2


def cost_of(layout: Layout, steps: int) -> tuple[float, float]:
    """Rough seconds and bytes, in the form that will be used."""
    return (condensed_cost if condenses(layout, steps) else riccati_cost)(layout, steps)
