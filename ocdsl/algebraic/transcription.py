"""A problem on a mesh, under a step scheme, as a `Program`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import column, rows_depending
from ocdsl.compiler.tape import Tape
from ocdsl.numerics.discretization import schemes
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory

from . import decisions
from .affine import Affine
from .interpreter import Interpreter
from .operations import Operations
from .program import Entries, Maximum, Program
from .variables import FiniteUnknown, Unknown


@dataclass(frozen=True, eq=False)
class Discretization:
    mesh: Mesh
    scheme: str
    quadrature: str | None = None

    def holds(self, path: Trajectory) -> bool:
        """Whether a trajectory belongs to this discrete problem."""
        return (path.scheme, path.quadrature) == (self.scheme, self.quadrature) and all(
            len(arc.t) == len(nodes) and np.allclose(arc.t - arc.t[0], nodes * np.ptp(arc.t), 1e-9, 0)
            for arc, nodes in zip(path.arcs, self.mesh.fractions, strict=True)
        )


class Transcription:
    """The states have one row for each node of each phase, and the controls one for each interval.

    With `linear`, a term that no mixed-integer linear program expresses raises `Inexpressible`.
    """

    def __init__(
        self,
        problem: Problem,
        grid: Discretization,
        p: Array,
        linear: bool,
    ) -> None:
        self.problem, self.grid, self.p, self.linear = problem, grid, p, linear
        self.program = Program()
        steps = [len(nodes) - 1 for nodes in grid.mesh.fractions]
        self.intervals = np.split(np.arange(sum(steps)), np.cumsum(steps)[:-1])
        self.nodes = [np.append(rows, rows[-1] + 1) + phase for phase, rows in enumerate(self.intervals)]
        self.times = None if problem.free_time else grid.mesh.times(problem, np.zeros(problem.nw), p)
        self.defect_rows: list[Array] = []
        """For each phase, the rows (intervals, states) of the dynamics."""
        self.path_rows: list[Array] = []
        """For each phase, the rows (nodes, constraints) of its path; -1 where one does not hold."""
        with np.errstate(all="ignore"):
            self._declare()
            self._gains: list[list[Entries]] = [[] for _ in range(problem.nq)]
            self._peaks: list[list[Array]] = [[] for _ in range(problem.ns)]
            for phase in range(len(steps)):
                self._phase(phase)
            self._boundary()
            decisions.constrain(self)

    def _declare(self) -> None:
        problem, p = self.problem, self.p

        def by_row(name: str, rows: list[Array]) -> Array:
            boxes = np.array([getattr(phase, name).at(p) for phase in problem.phases])
            return np.repeat(boxes, list(map(len, rows)), axis=0).transpose(1, 2, 0)

        def unknowns(box: Array, sets: Sequence[Array | None], integer: Array) -> list[Unknown]:
            return [
                Unknown(self.program, low, high, bool(whole))
                if values is None
                else FiniteUnknown(self.program, low, high, values)
                for low, high, values, whole in zip(box[0], box[1], sets, integer, strict=True)
            ]

        states = by_row("state_box", self.nodes)
        states[:, :, 0], states[:, :, -1] = problem.initial.at(p), problem.final.at(p)
        self.u = unknowns(
            by_row("control_box", self.intervals), problem.control_values, problem.integer_controls
        )
        self.x = unknowns(states, decisions.state_values(problem, p), np.zeros(problem.nx, bool))
        statics = np.array(problem.static_box.at(p))[:, :, None]
        self.w = unknowns(statics, problem.static_values, problem.integer_statics)

    def _run(
        self, key: object, build: Callable[[], ca.Function], count: int, inputs: list[Affine]
    ) -> list[Affine]:
        """A function whose last two arguments are the static unknowns and the parameters."""
        interpreter = self.problem.cached(("algebraic", key), lambda: Interpreter(Tape.of(build())))
        inputs = [*inputs, *_at(self.w, np.zeros(count, int)), *(Affine(constant=value) for value in self.p)]
        return interpreter(Operations(self.program, count, self.linear), inputs)

    def _stage(
        self, phase: int, key: object, outputs: Callable[[ca.SX, ca.SX], ca.SX], nodes: slice
    ) -> list[Affine]:
        """Expressions of (t, x, u, w, p), the step's length and the next state, at some nodes of a phase."""
        problem, this = self.problem, self.problem.phases[phase]

        def build() -> ca.Function:
            h, end = ca.SX.sym("h"), ca.SX.sym("end", problem.nx)
            arguments = [problem.t, h, problem.x, end, problem.u, problem.w, problem.p]
            values = ca.densify(outputs(h, end))
            if problem.free_time:  # time is then given in fractions of the phase
                scaled = ca.vertcat(this.start + problem.t * this.duration, h * this.duration)
                values = ca.substitute(values, ca.vertcat(problem.t, h), scaled)
            return ca.Function("stage", arguments, [values], {"cse": True})

        rows, intervals = self.nodes[phase], self.intervals[phase]
        t = (self.times or self.grid.mesh.fractions)[phase][
            : len(rows)
        ]  # a trial has fewer nodes than stages
        after = self.nodes[phase + 1][:1] if phase + 1 < len(self.nodes) else rows[-1:]
        inputs = [Affine(constant=each[nodes]) for each in (t, np.append(np.diff(t), 0.0))]
        inputs += _at(self.x, rows[nodes]) + _at(self.x, np.append(rows[1:], after)[nodes])
        inputs += _at(self.u, np.append(intervals, intervals[-1])[nodes])
        return self._run((key, phase), build, len(rows[nodes]), inputs)

    def _phase(self, phase: int) -> None:
        problem, program, this, grid = self.problem, self.program, self.problem.phases[phase], self.grid
        residual, equality, _ = stack(this.path)
        running, count = ca.vertcat(residual, this.peaks), len(self.intervals[phase])
        at_end = np.flatnonzero(~rows_depending(running, problem.u)).tolist()

        def interval(h: ca.SX, end: ca.SX) -> ca.SX:
            t, x, u, w, p = problem.stage_arguments
            step = schemes.defect(problem, grid.scheme, grid.quadrature, phase).call([t, h, x, end, u, w, p])
            return ca.vertcat(*step, running)

        def last_node(_: ca.SX, following: ca.SX) -> ca.SX:
            link = [(problem.x if this.jump is None else this.jump) - following] * (
                this is not problem.phases[-1]
            )
            return column([*(running[i] for i in at_end), *link])

        values = self._stage(phase, (grid.scheme, grid.quadrature), interval, slice(-1))
        rows = [program.constrain(program.entries(value, count), True) for value in values[: problem.nx]]
        self.defect_rows.append(np.column_stack(rows))
        for gains, value in zip(self._gains, values[problem.nx :], strict=False):
            gains.append(program.entries(value, count))
        last = self._stage(phase, "last", last_node, slice(-1, None))
        self.path_rows.append(np.full((count + 1, len(equality)), -1))
        places = [
            (slice(-1), count, enumerate(values[problem.nx + problem.nq :])),
            (slice(-1, None), 1, zip(at_end, last, strict=False)),
        ]
        for nodes, size, found in places:
            for i, value in found:
                if i < len(equality):
                    self.path_rows[-1][nodes, i] = program.constrain(
                        program.entries(value, size), bool(equality[i])
                    )
                elif np.any(value.constant != -np.inf):  # a peak is minus infinity outside its own phase
                    self._peaks[i - len(equality)].append(program.named(value, size))
        for value in last[len(at_end) :]:
            program.constrain(program.entries(value, 1), True)

    def _boundary(self) -> None:
        problem, program = self.problem, self.program
        totals = [program.sum(Entries.stacked(gains).summed()) for gains in self._gains]
        for members in self._peaks:
            totals.append(program.columns(1))
            program.definitions.append(Maximum(totals[-1], np.concatenate(members)[None]))
        self.totals = np.array(totals, int).ravel()
        states, controls = [], []
        for point in problem.points:
            node, intervals = self.grid.mesh.node(point.phase, point.fraction), self.intervals[point.phase]
            states += _at(self.x, self.nodes[point.phase][[node]])
            controls += _at(self.u, intervals[[min(node, len(intervals) - 1)]])
        residual, equality, _ = stack(problem.constraints)
        objective, *values = self._run(
            "boundary",
            lambda: problem.boundary_function(ca.vertcat(problem.objective, residual)),
            1,
            [*states, *controls, *map(Affine.of, totals)],
        )
        program.objective = program.entries(objective, 1)
        rows = [
            program.constrain(program.entries(v, 1), bool(e)) for v, e in zip(values, equality, strict=True)
        ]
        self.boundary_rows = np.array(rows, int).ravel()

    def point(self, path: Trajectory) -> tuple[Array, Array]:
        """The columns of the real unknowns, and their values on a trajectory."""
        x, u = np.vstack([arc.x for arc in path.arcs]), np.vstack([arc.u[:-1] for arc in path.arcs])
        pairs = zip([*self.x, *self.u, *self.w], [*x.T, *u.T, *path.w[:, None]], strict=True)
        real = [(each.columns, values) for each, values in pairs if not each.integer]
        return tuple(map(np.concatenate, zip((np.zeros(0, int), []), *real, strict=True)))  # type: ignore[return-value]

    def trajectory(self, solution: Array) -> Trajectory:
        """From the values of the program's columns."""

        def read(unknowns: list[Unknown], rows: int) -> Array:
            return np.array([each.read(solution) for each in unknowns]).reshape(len(unknowns), rows).T + 0.0

        x, u, w = (
            read(self.x, self.nodes[-1][-1] + 1),
            read(self.u, self.intervals[-1][-1] + 1),
            read(self.w, 1)[0],
        )
        times = self.times or self.grid.mesh.times(self.problem, w, self.p)
        arcs = (
            Arc(t, x[n], u[np.append(k, k[-1])])
            for t, n, k in zip(times, self.nodes, self.intervals, strict=True)
        )
        return Trajectory(tuple(arcs), w, self.grid.scheme, self.grid.quadrature)


def _at(unknowns: list[Unknown], rows: Array) -> list[Affine]:
    return [each.at(rows) for each in unknowns]
