"""The steps of a controller, in a workspace that is allocated once."""

from dataclasses import replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Candidate, Request, Status
from ocdsl.backends.splitting.formulation.condensing import condenses
from ocdsl.backends.splitting.formulation.stages import Discrete, Layout, layout
from ocdsl.backends.splitting.formulation.transfer import sources
from ocdsl.backends.splitting.newton.receding import PLANNED, UNSOLVED, Horizon, replan
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import symbols_used
from ocdsl.monitor import Monitor
from ocdsl.numerics.native.codegen import Native
from ocdsl.running.control.stepper import Stepper

from .driver import ACCELERATED, DEFAULT_TOL, WarmStart, candidate_of
from .general import cost_of, fits
from .options import SplittingOptions
from .results import Iterate, Result, Settings, trajectory
from .solver import Solver
from .workspace import COUNTED, KIND, SOLVED, VECTOR, WEIGHT


def stepper(problem: Problem, request: Request[SplittingOptions]) -> Stepper | None:
    """None where the states are better eliminated, or the workspace would not fit."""
    if request.steps is None or request.scheme is None or len(problem.phases) > 1:
        return None
    mesh = layout(problem, request.scheme, request.quadrature, request.steps)
    if condenses(mesh, mesh.steps) or not fits(cost_of(mesh, mesh.steps)[1]):
        return None
    return RecedingSolver(mesh, request)


class RecedingSolver(Stepper):
    """Newton steps from the shifted plan. If its active set does not settle, the interior point follows."""

    def __init__(self, mesh: Layout, request: Request[SplittingOptions]) -> None:
        source, problem, self._layout = mesh.source, mesh.source.problem, mesh
        self._seconds, tolerances = (
            request.monitor.remaining,
            (request.tol or DEFAULT_TOL, request.feasibility_tol or DEFAULT_FEASIBILITY_TOL),
        )
        self._settings = Settings(ACCELERATED, *tolerances, Monitor())
        sides = ca.vertcat(
            ca.horzcat(problem.initial.lower, problem.initial.upper), ca.SX.zeros(source.n - problem.nx, 2)
        )
        self._start = Native(ca.Function("start", [problem.p], [ca.densify(ca.vec(sides.T))]))
        self._offsets = [Native(template.offsets.function) for template in mesh.templates]
        limits = ca.vertcat(
            problem.phases[0].duration,
            problem.phases[0].control_box.lower,
            problem.phases[0].control_box.upper,
        )
        self._held = mesh.matrix_parameters | symbols_used(limits[0], problem.p)
        self._moving_box = symbols_used(limits[1:], problem.p).any()
        self._solver: Solver | None = None
        self._safeguarded = False

    def _allocate(self, p: Array) -> Solver:
        mesh, source, discrete = self._layout, self._layout.source, Discrete(self._layout, p.copy())
        discrete.free = np.arange(source.statics.start, source.n)  # a step needs the start to be known
        runs, clocks, stages = [], np.column_stack([discrete.t, discrete.t]), discrete.stages
        for run in mesh.runs:
            template, clocks[run.first : run.first + run.count, 1] = (
                mesh.templates[run.template],
                discrete.step(run),
            )
            count = run.count if template.offsets_vary else 1
            runs.append(
                (self._offsets[run.template].address, run.first, count, template.offsets.function.nnz_out(0))
            )
        first, skip = mesh.templates[mesh.runs[0].template].rows, source.n + source.width
        alone = (first[:, KIND] == 0) & (
            mesh.spans[mesh.runs[0].template, skip:, 1][: len(first)] <= source.problem.nx
        )
        if mesh.runs[0].count > 1 and not mesh.templates[mesh.runs[0].template].offsets_vary:
            # The first stage shares its vector, so it gets a copy of its own.
            lookup, vectors = stages.lookup.copy(), np.vstack([stages.vectors[:1], stages.vectors])
            lookup[1:-1, VECTOR] += 1
            stages, runs = (
                replace(stages, lookup=lookup, vectors=vectors),
                [*runs, (runs[0][0], 1, *runs[0][2:])],
            )
        hard = stages.vectors[0, skip + 1 + WEIGHT :: 4][: len(first)] == np.inf
        solver, (later, _, _, rows, _) = (
            Solver(stages, self._settings, mesh.cone_count),
            sources(mesh, mesh, 1),
        )
        plan = (np.zeros(array.shape) for array in (solver.work.z, solver.rows.y, solver.work.costate))
        idle = skip + 1 + 4 * np.flatnonzero(alone & hard)
        self._horizon = Horizon(
            np.array(runs),
            clocks,
            self._start.address,
            np.where(self._held, p, np.nan),
            idle,
            later,
            rows,
            *plan,
        )
        self._given = stages, solver.work, solver.rows, solver.scales, solver.state, self._horizon
        self._buffers = np.zeros((2, 2 + len(p) + stages.vectors.shape[1]))
        self._first_control, self._box = (
            self._horizon.z[0, source.n :][: source.problem.nu],
            discrete.control_boxes[0],
        )
        return solver

    def adopt(self, candidate: Candidate, p: Array) -> None:
        if self._solver is None or (p != self._horizon.held)[self._held].any():
            self._solver = self._allocate(p)
        warm, solver, horizon = candidate.warm_start, self._solver, self._horizon
        iterate = warm.iterate if isinstance(warm, WarmStart) else None
        if iterate and (iterate.z.shape, iterate.y.shape) == (horizon.z.shape, horizon.y.shape):
            horizon.z[:], horizon.y[:], solver.scales.sizes[:] = iterate.z, iterate.y, iterate.sizes
            solver.state["curved"] = iterate.curved
        else:  # another form has solved it, so the next step starts cold
            horizon.z[:], horizon.y[:], solver.state["reach"], solver.state["curved"] = 0, 0, 1.0, False
        solver.state["level"] = 0

    def step(self, p: Array, stages: int) -> bool:
        assert self._solver is not None
        self._solver.counters[:] = 0
        outcome, self._safeguarded = replan(*self._given, p, self._buffers, stages), False
        if outcome == UNSOLVED:
            outcome = self._safeguard(self._solver, p)
        if outcome == PLANNED:
            self._p = p.copy()
            if self._moving_box:
                self._box = self._layout.source.problem.phases[0].control_box.at(p)
            self.controls = np.minimum(np.maximum(self._first_control, self._box[0]), self._box[1])
        return bool(outcome == PLANNED)

    @np.errstate(all="ignore")
    def _safeguard(self, solver: Solver, p: Array) -> int:
        settings = self._settings = self._fresh_settings(solver)
        solver.work.z[:], solver.rows.y[:], solver.rows.apart[:], solver.state["reach"] = 0, 0, 0, 1.0
        solver.restart(solver.stages, settings)
        solver.sweep(4)
        if solver.barrier(patience=4) != SOLVED:
            return UNSOLVED
        self._safeguarded, outcome = True, replan(*self._given, p, self._buffers, -1)
        if outcome == PLANNED:  # the next Newton steps read the active set from the multipliers
            self._horizon.y[:] *= np.abs(self._horizon.y) > 1e-6 * np.abs(self._horizon.y).max(initial=0)
        return int(outcome)

    def _fresh_settings(self, solver: Solver) -> Settings:
        """For one step, with the Newton steps that the kernel has taken."""
        monitor = Monitor(self._seconds if self._seconds < np.inf else None)
        settings = replace(self._settings, monitor=monitor, counts=dict.fromkeys(COUNTED, 0), parts={})
        settings.record("newton_steps", int(solver.state["newton_steps"]), 0.0)
        settings.counts["factorisations"], solver.counters[:] = int(solver.state["factorisations"]), 0
        return settings

    def candidate(self) -> Candidate:
        assert self._solver is not None
        solver, horizon, discrete = self._solver, self._horizon, self._layout.at(self._p)
        settings = self._settings if self._safeguarded else self._fresh_settings(solver)
        iterate = Iterate(horizon.z.copy(), horizon.y.copy(), solver.scales.sizes.copy(), solver.curved)
        path = trajectory(self._layout, discrete.t, iterate.z, discrete.control_boxes)
        message = "The constraints hold and the multipliers show no better cost."
        result = Result(
            discrete,
            Status.optimal,
            message,
            path,
            None,
            None,
            horizon.costate.copy().view,
            iterate,
            {"form": "riccati"},
        )
        return replace(candidate_of(result, settings), trace=tuple(settings.parts.values()))
