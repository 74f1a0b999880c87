"""The smooth NLP between two knots, built once and solved for every proposal.

Each pinned unknown gets an *offset*, its distance from the proposal in units of its range, and each
constraint at an instant gets a *slack*. Parameters weigh and bound them, which turns one NLP into both of the
paper's phases, and into the search for the reachable set.
"""

from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Box, Constraint, Problem, stack
from ocdsl.compiler.rewrites.widening import with_statics
from ocdsl.compiler.sx import column, depends, rows_depending, symbols_used
from ocdsl.monitor import Monitor
from ocdsl.nlp.outcome import Settings
from ocdsl.nlp.runner import Runner, Work
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales

from ..derived import parameter_values, per_unknown, read, with_parameters
from ..jumps import Plateau, jumps
from ..rollout import Rollout
from .knots import Knots, positions

TIE_BREAK = 1e-3
"""The weight of the cost while the offsets are minimised. It picks the cheapest of the nearest paths."""
_ROOM = 2e-4  # around the least offsets, in the second phase; with none, a point on the rim could not move
MOST_ITERATIONS = 60  # a warm solve that needs more is better counted as failed
NEAR_DYNAMICS = {"theta_max_fact": 1.0}
"""Keeps IPOPT's iterates from straying far from the dynamics. Over many cycles they would not come back."""
ROUGH = NEAR_DYNAMICS | {
    "tol": 1e-3,
    "constr_viol_tol": 1e-6,
    "mu_init": 1e-3,
    # A control that has no effect, like the heading of an idle motor, need not settle.
    "acceptable_tol": 1.0,
    "acceptable_iter": 2,
    "acceptable_constr_viol_tol": 1e-4,
    "acceptable_compl_inf_tol": 1e-4,
    "acceptable_obj_change_tol": 1e-4,
}
"""IPOPT's options for a solve that only has to rank its path among others."""
_PRECISE = NEAR_DYNAMICS | {"tol": 1e-7, "mu_init": 1e-4}
_PRECISE_ROOM = 1e-7  # as `_ROOM`, but too little to carry a knot over an edge


@dataclass(frozen=True, eq=False)
class Units:
    """The sizes that make the NLP well scaled: of the variables, of each pin's range and of the cost."""

    scales: Scales
    ranges: Array
    cost: float


@dataclass(frozen=True, eq=False)
class Proposal:
    """One proposal, as one segment needs it."""

    p: Array
    units: Units
    reading: Array
    """The proposal at the pins, and a solved neighbour's values elsewhere."""
    plateau: Plateau
    state: Array
    """Where the segment before it ended."""
    start: Trajectory
    precise: bool = False
    """Whether this is the answer, and so deserves more than a `ROUGH` solve."""


@dataclass(frozen=True, eq=False)
class Leg:
    """A segment's answer. If it `converged`, the dynamics and the path constraints hold."""

    trajectory: Trajectory
    offsets: Array
    slacks: Array
    converged: bool
    stalled: bool
    """Whether IPOPT ended short of an optimum, even if on a path that holds."""
    iterations: int
    solves: int = 1


class Segment:
    """The part of a problem between two fractions of its horizon, on the nodes that a grid has there."""

    def __init__(self, knots: Knots, grid: Grid, begin: float = 0.0, end: float = 1.0) -> None:
        problem, found = knots.problem, jumps(knots.problem)
        where = positions(problem)
        own = ((where > begin + 1e-9) | (begin == 0)) & (where <= end + 1e-9)
        own |= per_unknown(problem, False, False, True, True)
        self.mine = own[knots.pins]
        """Which of the pins it reaches."""
        self.pins, self.nw = knots.pins[self.mine], problem.nw
        # A design variable is simply set. States, and the durations that they need, are approached.
        durations = symbols_used(column(phase.duration for phase in problem.phases), problem.w)
        self._give = np.where(per_unknown(problem, False, False, False, ~durations)[self.pins], 0.0, np.inf)

        rows = _own_constraints(knots, own, where <= end + 1e-9)
        residual = stack(rows)[0]
        self._jumping = rows_depending(residual, found.pieces)
        gradients = ca.gradient(found.objective, found.unknowns)[np.flatnonzero(own & knots.free).tolist(), :]
        read_terms = ca.vertcat(gradients, residual)
        self._read_pieces = symbols_used(read_terms, found.pieces)
        self._read = np.union1d(
            self.pins, np.flatnonzero(symbols_used(read_terms, found.unknowns) & ~knots.free)
        )

        count, slack_count = len(self.pins), len(rows)
        sizes = {"reading": len(own), "state": problem.nx, "cost": 1, "offset_weight": 1}
        sizes |= dict.fromkeys(("ranges", "pull", "least", "most"), count)
        sizes |= dict.fromkeys(("slack_weight", "most_slack"), slack_count)
        a = {name: ca.SX.sym(name, size) for name, size in sizes.items()} | {"plateau": found.pieces}
        offset, slack = ca.SX.sym("offset", count), ca.SX.sym("slack", slack_count)
        others, pins = np.flatnonzero(~own).tolist(), self.pins.tolist()

        def local(expression: ca.SX) -> ca.SX:
            return ca.substitute(expression, found.unknowns[others, :], a["reading"][others, :])

        pinning = (found.unknowns[pins, :] - a["reading"][pins, :]) / a["ranges"] - offset
        constraints = [replace(c, residual=local(c.residual) - slack[i]) for i, c in enumerate(rows)]
        constraints += [Constraint(pinning, True, "the knots")] * bool(count)
        objective = a["cost"] * local(found.objective) + a["offset_weight"] * ca.sumsqr(offset)
        objective += ca.dot(a["pull"], offset) + ca.dot(a["slack_weight"], slack**2)
        problem = replace(problem, objective=objective, constraints=tuple(constraints), sign=1.0)
        lower, upper = ca.vertcat(a["least"], -a["most_slack"]), ca.vertcat(a["most"], a["most_slack"])
        parts: Any = [
            [part[i] for i in range(part.numel())] for part in (ca.vertcat(offset, slack), lower, upper)
        ]
        problem = with_statics(problem, *parts)
        self.grid, self.nodes = grid, slice(None)
        if (begin, end) != (0.0, 1.0):
            problem = _between(problem, begin, end, a["state"])
            self.nodes = slice(grid.mesh.node(0, begin), grid.mesh.node(0, end) + 1)
            fractions = grid.mesh.fractions[0][self.nodes]
            self.grid = replace(grid, mesh=Mesh(((fractions - fractions[0]) / np.ptp(fractions),)))
        self.problem = with_parameters(problem, a)

    def key(self, task: Proposal) -> bytes:
        """Equal for two tasks that pose the same NLP."""
        pieces = np.array(task.plateau, dtype=float)[self._read_pieces]
        return np.concatenate([task.state, task.reading[self._read], pieces, [task.precise]]).tobytes()

    def part(self, whole: Trajectory) -> Trajectory:
        """Its share of a trajectory on the whole grid."""
        if self.nodes == slice(None):
            return whole
        arc, rows = whole.arcs[0], self.nodes
        return replace(
            whole,
            arcs=(replace(arc, t=arc.t[0] + arc.t[rows] - arc.t[rows][0], x=arc.x[rows], u=arc.u[rows]),),
        )

    def join(self, task: Proposal, monitor: Monitor) -> Leg:
        """Come as near to the proposal as possible, and then as cheaply as possible."""
        task = replace(task, start=self._from_own_state(task))
        if task.precise:  # the proposal is a point that was reached, perhaps next to a plateau's edge
            room = np.minimum(self._give, _PRECISE_ROOM)
            return self._solve(task, monitor, cost=1 / task.units.cost, least=-room, most=room)
        nearest = {
            "cost": TIE_BREAK / task.units.cost,
            "offset_weight": 1.0,
            "least": -self._give,
            "most": self._give,
        }
        legs = [self._solve(task, monitor, **nearest)]
        if not legs[0].converged and len(self._jumping) and not monitor.stop:
            # The constraints at instants may be at fault. Their least violation guides the barrier.
            legs.append(self._solve(task, monitor, **nearest, slack_weight=1.0, most_slack=np.inf))
        first = legs[-1]
        if not first.stalled:
            room = np.minimum(self._give, _ROOM)
            box = {
                "least": first.offsets - room,
                "most": first.offsets + room,
                "most_slack": abs(first.slacks),
            }
            task = replace(task, start=first.trajectory)
            legs.append(self._solve(task, monitor, cost=1 / task.units.cost, **box))
        best = legs[-1] if legs[-1].converged else first
        return replace(
            best, stalled=first.stalled, iterations=sum(leg.iterations for leg in legs), solves=len(legs)
        )

    def _from_own_state(self, task: Proposal) -> Trajectory:
        """The neighbour's controls, run from where this segment really begins, if that stays in scale."""
        start, grid = task.start, self.grid
        if not self.nodes.start:
            return start
        p = parameter_values(self.problem, task.p)
        rollout = Rollout(self.problem, grid.mesh, grid.scheme, grid.quadrature, p)
        rolled = rollout(task.state, [start.arcs[0].u[:-1]], start.w)
        return rolled if (np.abs(rolled.arcs[0].x) < 10 * task.units.scales.x).all() else start

    def stretch(self, task: Proposal, pull: Array, monitor: Monitor) -> Leg:
        """Minimise ``pull @ offsets``, within one range of the proposal and whatever the jumps demand."""
        free = {"most_slack": np.where(self._jumping, np.inf, 0.0), "slack_weight": 1e-9}
        box = {"least": -1.0, "most": 1.0, "offset_weight": 0.0}
        return self._solve(task, monitor, cost=1e-9 / task.units.cost, pull=pull, **box, **free)

    def _solve(self, task: Proposal, monitor: Monitor, **values: Any) -> Leg:
        given = {"reading": task.reading, "plateau": task.plateau, "state": task.state}
        p = parameter_values(self.problem, task.p, ranges=task.units.ranges[self.mine], **given, **values)
        added, scales = self.problem.nw - self.nw, task.units.scales
        padded = replace(task.start, w=np.append(task.start.w, np.zeros(added)))
        offsets = (read(self.problem, padded, p)[self.pins] - task.reading[self.pins]) / task.units.ranges[
            self.mine
        ]
        start = replace(task.start, w=np.concatenate([task.start.w, offsets, np.zeros(added - len(offsets))]))
        options, most = (_PRECISE, 3 * MOST_ITERATIONS) if task.precise else (ROUGH, MOST_ITERATIONS)
        runner = Runner(self.problem, p, Settings(monitor=monitor, solver_options=options), Work())
        # Scales that are a new object are applied afresh, so the answer does not depend on earlier solves.
        scales = Scales(scales.x, scales.u, np.append(scales.w, np.ones(added)))
        solved = runner.run(self.grid, start, scales, near=True, damping=1.0, max_iterations=most)
        w, offsets, slacks = np.split(solved.trajectory.w, [self.nw, self.nw + len(self.pins)])
        return Leg(
            replace(solved.trajectory, w=w),
            offsets,
            slacks,
            solved.success,
            not solved.converged,
            runner.work.iterations,
        )


def _own_constraints(knots: Knots, own: Array, so_far: Array) -> list[Constraint]:
    """The rows that a segment is the last to touch. A row of jumps and pins alone is left to NOMAD."""
    found = jumps(knots.problem)
    residual, _, owners = stack(found.constraints)
    rows = []
    for index, owner in enumerate(owners):
        used = symbols_used(residual[index], found.unknowns)
        for_nomad = depends(residual[index], found.pieces) and not (used & knots.free).any()
        if (used & own).any() and so_far[used].all() and not for_nomad:
            rows.append(replace(owner, residual=residual[index]))
    return rows


def _between(problem: Problem, begin: float, end: float, state: ca.SX) -> Problem:
    """A single phase cut short, with its clock set back to the phase's start."""
    phase, stages = problem.phases[0], problem.stages and round((end - begin) * problem.stages)
    offset = round(begin * problem.stages) if problem.stages else begin * phase.duration

    def later(expression: ca.SX) -> ca.SX:
        return ca.substitute(expression, problem.t, problem.t + offset)

    phase = replace(
        phase,
        duration=ca.SX(stages or (end - begin) * phase.duration),
        dynamics=later(phase.dynamics),
        integrands=later(phase.integrands) * ca.exp(-problem.discount * offset),
        path=tuple(replace(c, residual=later(c.residual)) for c in phase.path),
    )
    places = (float(np.clip((point.fraction - begin) / (end - begin), 0, 1)) for point in problem.points)
    return replace(
        problem,
        phases=(phase,),
        stages=stages,
        points=tuple(replace(point, fraction=at) for point, at in zip(problem.points, places, strict=True)),
        initial=Box(state, state, problem.p) if begin else problem.initial,
        final=phase.state_box if end < 1 else problem.final,
        _cache={},
    )


def segments(knots: Knots, grid: Grid, cuts: tuple[float, ...]) -> list[Segment]:
    """The segments between some cuts. They are kept for the next solve of the same problem."""
    ends = (0.0, *cuts, 1.0)
    key = ("nomad segments", knots.pins.tobytes(), knots.free.tobytes(), grid.key, cuts)
    spans = list(zip(ends, ends[1:], strict=False))
    return knots.problem.cached(key, lambda: [Segment(knots, grid, *span) for span in spans])
