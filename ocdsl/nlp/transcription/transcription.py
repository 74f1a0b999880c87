"""A problem on one fixed grid, as a sparse NLP. Build it once, and solve it for any parameters and bounds.

`Runner.run` shows the use. A transcription takes no peaks, so its problem comes from `epigraph`.

`states[phase]` is (rows, nx) and `statics` is (nw,). `controls[phase]` is (intervals, nu) under a step
scheme. `solve` also takes a vector z as its start; `pack` and `unpack` convert. Solving again costs least
with the same `Scales` object and the same unknowns fixed; their values may change freely.
"""

from __future__ import annotations

import threading
from functools import cache

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from ocdsl.arrays import Array
from ocdsl.clock import compiling
from ocdsl.compiler.problem import Problem
from ocdsl.nlp.outcome import Outcome, Settings
from ocdsl.numerics.discretization.schemes import lagrange_basis, tableau
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.numerics.initialization.scaling import Scales

from .delays import tie_delays
from .grid import Grid, control_basis
from .kernel import Batch, Code
from .program import Builder, SparseProgram
from .section import Section, Shared
from .stages import stages


def transcribe(problem: Problem, grid: Grid) -> Transcription:
    """The transcription, from a cache of the last few: they are too large to keep one for every mesh."""
    recent: dict[object, Transcription] = problem.cached("transcriptions", dict)
    found = recent.pop(grid.key, None)
    if found is None:
        with compiling():
            found = Transcription(problem, grid)
    recent[grid.key] = found
    if len(recent) > 12:
        del recent[next(iter(recent))]
    return found


def all_bounds(problem: Problem) -> ca.SX:
    """Every lower bound and then every upper one: start, end, w, a free and a moving one, then by phase."""
    boxes = [box for phase in problem.phases for box in (phase.state_box, phase.control_box)]
    sides = [
        [getattr(box, side) for box in (problem.initial, problem.final, problem.static_box)]
        + [ca.SX(sign * np.inf), ca.SX(sign)]
        + [getattr(box, side) for box in boxes]
        for side, sign in (("lower", -1), ("upper", 1))
    ]
    return ca.densify(ca.vertcat(*sides[0], *sides[1]))


class Transcription:
    """See the module's docstring."""

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem, self.grid, self.lock = problem, grid, threading.RLock()
        builder, kernels = Builder(), stages(problem)
        self.statics, self.integrals = builder.unknowns(problem.nw), builder.unknowns(len(kernels.carried))
        self.sums = builder.rows(self.integrals.shape)
        q, self.p = builder.copies(self.integrals), builder.slots(len(problem.defaults))
        builder.add(self.sums, q, -1.0)
        shared = Shared(builder.copies(self.statics), self.p, np.append(0, self.sums))
        self.sections = [Section(builder, problem, grid, i, shared) for i in range(len(problem.phases))]
        self.states = [section.states for section in self.sections]
        self.controls = [section.controls for section in self.sections]
        tie_delays(builder, problem, self.sections, shared)
        self.links = builder.rows((len(self.sections) - 1, problem.nx))
        for rows, before, after in zip(self.links, self.sections, self.sections[1:], strict=False):
            builder.add(rows, before.apply(builder, kernels.jump(before.phase), before.edges[-1:]).outputs[0])
            builder.add(rows, after.x[0], -1.0)
        sections = [self.sections[point.phase] for point in problem.points]
        places = [
            s.edges[grid.mesh.node(s.phase, a.fraction)]
            for s, a in zip(sections, problem.points, strict=True)
        ]
        x = [section.x[row] for section, row in zip(sections, places, strict=True)]
        u = [section.u[row] for section, row in zip(sections, places, strict=True)]
        stage = kernels.boundary()
        outputs = builder.apply(stage.kernel, *x, *u, q, shared.w, self.p[stage.parameters]).outputs[0]
        self.boundary_rows = builder.rows(kernels.equality.shape, kernels.equality)
        builder.add(np.append(0, self.boundary_rows), outputs)
        self.program = SparseProgram(builder)
        self._index_bounds()
        self.workspace: object = None
        """What the last solve left for the next."""

    def _index_bounds(self) -> None:
        problem, nx = self.problem, self.problem.nx
        free = 2 * nx + problem.nw
        self.bound_index = index = np.full(self.program.n, free)
        index[self.statics] = 2 * nx + np.arange(problem.nw)
        for section in self.sections:
            first = free + 2 + section.phase * (nx + problem.nu)
            index[section.states] = first + np.arange(nx)
            index[section.controls] = first + nx + section.control_index
            index[section.shifts] = free + 1
        index[self.states[0][0]], index[self.states[-1][-1]] = np.arange(nx), nx + np.arange(nx)
        code = problem.cached("nlp bounds", lambda: Code(problem.p, all_bounds(problem)))
        self._boxes = Batch(code, np.zeros((1, code.n_in)), np.zeros((2, code.n_out // 2)))

    def bounds(self, p: Array) -> tuple[Array, Array]:
        """The lower and upper bounds on z."""
        with self.lock:
            self._boxes.inputs[0] = p
            self._boxes()
            return self._boxes.outputs[0][self.bound_index], self._boxes.outputs[1][self.bound_index]

    def sizes(self, scales: Scales) -> Array:
        """The typical size of each unknown."""
        size = np.ones(self.program.n)
        size[self.statics] = scales.w
        for section in self.sections:
            size[section.states], size[section.controls] = scales.x, scales.u[section.control_index]
        return size

    def evaluate(self, z: Array, p: Array) -> Array:
        """The objective, and then the constraints."""
        self.program.constants[self.p] = p
        return self.program.evaluate(z)

    def pack(self, trajectory: Trajectory, p: Array) -> Array:
        """The unknowns that follow a trajectory, stretched to each phase's length."""
        z = np.zeros(self.program.n)
        z[self.statics] = trajectory.w
        for section, arc in zip(self.sections, trajectory.arcs, strict=True):
            self._pack_phase(z, section, trajectory, arc)
        if len(self.integrals):
            with self.lock:
                z[self.integrals] = np.nan_to_num(self.evaluate(z, p)[self.sums])
        return z

    def _pack_phase(self, z: Array, section: Section, trajectory: Trajectory, arc: Arc) -> None:
        fractions, grid = section.fractions, self.grid
        begin, length = arc.t[0], arc.t[-1] - arc.t[0]

        def sample(at: Array) -> tuple[Array, Array]:
            return trajectory.sample(section.phase, begin + length * at)

        same = trajectory.scheme == grid.scheme and len(arc.t) == len(fractions)
        same = same and np.abs(arc.t - begin - length * fractions).max() <= 1e-12 * length
        if grid.scheme != "radau":
            z[section.states], u = (arc.x, arc.u) if same else sample(fractions)
            if not (same or grid.collocated):
                u = sample((fractions[1:] + fractions[:-1]) / 2)[1]
            z[section.controls] = u[: len(section.controls)]
            return
        # Controls may jump at the nodes, so they are fitted to samples from inside each interval.
        nodes, inner = grid.mesh.fractions[section.phase], np.empty(len(fractions) - 1)
        for degree in set(section.degrees.tolist()):
            k = np.flatnonzero(section.degrees == degree)[:, None]
            inner[section.edges[k] + np.arange(degree)] = nodes[k] + np.diff(nodes)[k] * _gauss(degree)
        x, u = sample(np.append(inner, fractions))
        z[section.states] = arc.x if same else x[len(inner) :]
        for piece in section.pieces:
            values = u[section.edges[piece.intervals, None] + np.arange(piece.degree)][:, :, piece.controls]
            z[piece.unknowns] = values.transpose(0, 2, 1) @ _fit(piece.degree, piece.shape)

    def unpack(self, z: Array, p: Array) -> Trajectory:
        """The trajectory that some unknowns stand for."""
        problem, program, arcs = self.problem, self.program, []
        slots = program.definitions.apply(z, program.n_slots) + program.constants
        w = z[self.statics]
        ends = None if problem.discrete else problem.phase_times(w, p)
        for i, section in enumerate(self.sections):
            t, u = slots[section.fraction], slots[section.u]
            if ends is not None:
                t = ends[i] + (ends[i + 1] - ends[i]) * t
            if self.grid.scheme == "radau":  # its first row is extrapolated
                u = np.clip(u, *problem.phases[i].control_box.at(p))
            arcs.append(Arc(t, slots[section.x], u, section.edges if self.grid.collocated else None))
        return Trajectory(tuple(arcs), w, self.grid.scheme, self.grid.quadrature)

    def solve(
        self,
        p: Array,
        start: Trajectory | Array,
        settings: Settings,
        bounds: tuple[Array, Array] | None = None,
    ) -> Outcome:
        """One run of the solver, with no retry."""
        from ocdsl.nlp.solvers.solving import solve  # it needs this class

        with self.lock, np.errstate(all="ignore"):
            z = self.pack(start, p) if isinstance(start, Trajectory) else start
            return solve(self, p, z, *(bounds or self.bounds(p)), settings)


@cache
def _gauss(count: int) -> Array:
    return (legendre.leggauss(count)[0] + 1) / 2


@cache
def _fit(degree: int, shape: int) -> Array:
    """From a control's values at the Gauss points (rows) to its coefficients."""
    values = (
        lagrange_basis(tableau("radau", degree).nodes[1:], _gauss(degree)) @ control_basis(degree, shape)[1:]
    )
    root = np.sqrt(legendre.leggauss(degree)[1])
    return (np.linalg.pinv(root[:, None] * values) * root).T
