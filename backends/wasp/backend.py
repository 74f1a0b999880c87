"""The wasp backend: what it takes, and which of its two methods runs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Backend, Candidate, Feedback, Fit, Request
from ocdsl.compiler.analysis.structure import KINKS, find, quote, structure
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import column
from ocdsl.limits import memory_bytes
from ocdsl.numerics.discretization.mesh import default_mesh, uniform_mesh
from ocdsl.numerics.grids.grid import GridOptions, grid_refusals, make_grid
from ocdsl.running.control.stepper import OffersSteps, Stepper

from .stages import EQUALITY, MAX_NODE_CONTROLS, MAX_NODE_ROWS, residuals, stages_of

DEFAULT_STEPS = {"trajectory": 50, "dp": 40}  # about 1e-3 of a smooth problem's cost; trajectory refines
MOST_STEPS = 3200
"""Where the trajectory method stops doubling its default."""
DEFAULT_NODES = {1: 2001, 2: 81, 3: 25, 4: 11, 5: 7, 6: 5}
"""On each axis, by the number of states."""
MAX_COUPLINGS = 100_000
"""The nonzeros of one stage's Jacobian, each of which becomes machine code."""
MAX_WORK = 2e10
"""The steps times the cube of a stage's size, which is about the arithmetic of one Riccati pass."""


@dataclass(frozen=True)
class WaspOptions(GridOptions):
    """`domain`, `grid` and `periodic` describe the grid of the dp method. They make it the default."""

    @property
    def gridded(self) -> bool:
        return self.domain is not None or self.grid is not None or bool(self.periodic)


class WaspBackend(Backend[WaspOptions], OffersSteps):
    """Solves a smooth stagewise model, and updates the solution to first order when parameters move.

    After Gupta, Deshpande and Canova, "An algorithm to warm start perturbed (WASP) constrained dynamic
    programs".
    """

    name = "wasp"
    methods = ("dp", "trajectory")
    options = WaspOptions
    dimensional = ("domain",)
    features = frozenset({"start"})
    step_rank = 1

    def fit(self, problem: Problem) -> Fit:
        return Fit(30, "it is smooth and stagewise, so a solution can be updated when parameters move")

    def refusals(self, problem: Problem, request: Request[WaspOptions]) -> list[str]:
        if reasons := _model_refusals(problem):
            return reasons
        refine, request = request.steps is None, _completed(problem, request)
        if refine:
            request = replace(request, steps=default_mesh(problem, request.steps or 1, request.p).steps)
        reasons = _size_refusals(problem, request) or _kink_refusals(problem, request)
        return reasons or (_grid_refusals(problem, request) if request.method == "dp" else [])

    def solve(self, problem: Problem, request: Request[WaspOptions]) -> Candidate:
        from ocdsl.backends.wasp.sqp.path import solve_path
        from ocdsl.backends.wasp.sqp.program import program_of
        from ocdsl.backends.wasp.sqp.refinement import solve_refined

        refine, request = request.steps is None, _completed(problem, request)
        assert request.scheme and request.steps
        mesh = (
            default_mesh(problem, request.steps, request.p)
            if refine
            else uniform_mesh(problem, request.steps)
        )
        program = program_of(problem, request.scheme, request.quadrature, mesh)
        with np.errstate(all="ignore"):
            if request.method == "trajectory":
                most = min(max(MOST_STEPS, 4 * mesh.steps), int(MAX_WORK / program.size**3))
                return solve_refined(program, request, most) if refine else solve_path(program, request)
            from ocdsl.backends.wasp.dp.tables import solve_tables

            grid = make_grid(problem, request.options, request.p, request.guess, DEFAULT_NODES[problem.nx])
            return solve_tables(program, request, grid)

    def stepper(
        self, problem: Problem, request: Request[WaspOptions], iterations: int | None
    ) -> Stepper | None:
        from .sqp.program import program_of
        from .sqp.stepper import PathStepper

        request = _completed(problem, request)
        assert request.scheme and request.steps
        if request.method != "trajectory":
            return None
        mesh = problem, request.scheme, request.quadrature, uniform_mesh(problem, request.steps)
        tuned = program_of(*mesh, wide=True, least_squares=iterations is not None)
        return PathStepper(program_of(*mesh), tuned, request, iterations)

    def shift(self, warm_start: object, stages: int) -> object:
        from ocdsl.backends.wasp.sqp.path import WarmStart

        return warm_start.shifted(stages) if isinstance(warm_start, WarmStart) else None

    def load_feedback(self, arrays: Mapping[str, Array]) -> Feedback:
        try:
            if "gains" in arrays:
                from .feedback import LocalFeedback

                return LocalFeedback.from_arrays(arrays)
            from ocdsl.backends.wasp.dp.policy import TableFeedback

            return TableFeedback.from_arrays(arrays)
        except (KeyError, TypeError, OverflowError) as error:
            raise ValueError(f"the feedback law is incomplete: {error}") from None


def _completed(problem: Problem, request: Request[WaspOptions]) -> Request[WaspOptions]:
    method = request.method or ("dp" if request.options.gridded else "trajectory")
    return replace(
        request, method=method, steps=request.steps or DEFAULT_STEPS[method], scheme=request.scheme or "rk4"
    )


def _model_refusals(problem: Problem) -> list[str]:
    facts = structure(problem)
    labels = zip(problem.controls.labels, problem.control_values, strict=True)
    reasons = [
        f"{label} takes values from a finite set, and has no derivative"
        for label, v in labels
        if v is not None
    ]
    for fault, reason in (
        (problem.infinite, "its horizon is infinite, and wasp needs a last stage"),
        (len(problem.phases) > 1, "it has several phases"),
        (problem.nz, "it has algebraic variables"),
        (problem.ns, "a maximum or minimum over time is not smooth"),
        (not problem.nu or not problem.nx, "it needs at least one state and one control"),
    ):
        if fault:
            reasons.append(reason)
    for node in (facts.dynamics_jumps + facts.running_jumps + facts.boundary_jumps)[:1]:
        reasons.append(f"{quote(node)} jumps, and the update needs second derivatives")
    return reasons


def _kink_refusals(problem: Problem, request: Request[WaspOptions]) -> list[str]:
    """The trajectory method takes those that are convex terms of the cost, as a soft constraint's is."""
    if not (kinks := structure(problem).inner_kinks):
        return []
    if request.method == "trajectory":
        stages = stages_of(problem, request.scheme or "rk4", request.quadrature)
        rest = [stages.advance, residuals(stages.rows + stages.end_rows)]
        rest += [part for cost in stages.split_costs for part in (cost.smooth, cost.rows)]
        ranges = ca.Function(
            "ranges", [stages.clock, problem.p], [column(c.most - c.least for c in stages.split_costs)]
        )
        if not find(column(rest), KINKS, stages.s) and (ranges(1e-3, request.p).full() >= 0).all():
            return []
    return [f"{quote(kinks[0])} has a kink, and the update needs second derivatives"]


def _size_refusals(problem: Problem, request: Request[WaspOptions]) -> list[str]:
    size, steps = problem.nx + problem.nu + problem.nw, request.steps or 0
    what = f"{steps:,} steps of {problem.nx:,} states"
    if size > math.sqrt(MAX_COUPLINGS):
        coupled = request.scheme == "implicit_euler" and problem.nx**2
        if (coupled or ca.jacobian_sparsity(problem.phases[0].dynamics, problem.x).nnz()) > MAX_COUPLINGS:
            return [f"a step couples more than {MAX_COUPLINGS:,} pairs of states; casadi stays sparse"]
    if steps * size**3 > MAX_WORK:
        return [f"{what} are too many for dense matrices; casadi stays sparse"]
    phase = problem.phases[0]
    rows = 2 * size + sum(c.residual.numel() for c in (*phase.path, *problem.constraints))
    # A solve holds three copies of the memory: four square matrices a stage, G, and some twenty vectors.
    needed = 3 * 8.0 * (steps + 1) * (size + 8) * (4 * size + rows + 20)
    if needed > 0.75 * memory_bytes():
        return [f"its dense matrices for {what} need {needed / 1e9:,.1f} GB"]
    return []


def _grid_refusals(problem: Problem, request: Request[WaspOptions]) -> list[str]:
    stages = stages_of(problem, request.scheme or "rk4", request.quadrature)
    m, default = problem.nu, DEFAULT_NODES.get(problem.nx, 4)
    # A solve and one update: the values and the decisions twice, and the record of each node.
    per_node = 8.0 * ((request.steps or 0) + 1) * (2 * (1 + m + stages.node_rows) + 1 + 2 * m + 4 * m * m)
    reasons = grid_refusals(problem, request.options, request.p, default, per_node)
    equalities = sum(row.kind.is_constant() and float(row.kind) == EQUALITY for row in stages.end_rows)
    for fault, reason in (
        (problem.nw, "it has static unknowns or a free final time"),
        (
            stages.size > problem.nx + problem.nw,
            "its cost or a constraint joins several instants or integrals",
        ),
        (equalities > m, f"the last stage has {m} control(s) to meet {equalities} equalities at the end"),
        (m > MAX_NODE_CONTROLS, f"it has more than {MAX_NODE_CONTROLS} controls"),
        (stages.node_rows > MAX_NODE_ROWS, f"it has more than {MAX_NODE_ROWS} constraints a stage"),
    ):
        if fault:
            reasons.append(f'{reason}, which dp cannot take but method="trajectory" can')
    return reasons
