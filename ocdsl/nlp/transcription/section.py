"""The part of the NLP that belongs to one phase."""

from dataclasses import dataclass
from functools import cache

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.schemes import tableau

from .grid import Grid, control_basis, control_kinds, control_shapes, path_rows
from .program import Builder, Group
from .stages import StageKernel, stages

SHORTEST = 1e-3  # how far a stretch of the mesh may shrink when its nodes move


@dataclass(frozen=True, eq=False)
class Shared:
    """What all phases refer to."""

    w: Array
    p: Array
    totals: Array
    """The objective's row, then the row that sums each carried integral."""


@dataclass(frozen=True, eq=False)
class Piece:
    """Some controls on some Radau intervals, all with one basis."""

    intervals: Array
    controls: Array
    degree: int
    shape: int
    unknowns: Array
    """Shape (intervals, controls, coefficients)."""


@dataclass(frozen=True, eq=False)
class Defects:
    """The dynamics of the intervals of one degree."""

    intervals: Array
    rows: Array
    """Shape (intervals, degree, nx)."""
    state_weights: Array
    """How the interval's states (columns) enter its rows, outside the kernel."""
    group: Group


@dataclass(frozen=True, eq=False)
class PathRows:
    """Some path constraints (columns of `rows`) at some rows of the trajectory."""

    constraints: Array
    places: Array
    rows: Array
    at_starts: bool = False
    """Whether they take the control of the Radau interval that starts at each place."""


@cache
def _weights(scheme: str, degree: int) -> tuple[Array, Array, Array]:
    """How the states and the slopes enter an interval's defects, and its quadrature weights."""
    table = tableau(scheme, degree)
    states = np.hstack([np.ones((degree, 1)), -np.eye(degree)])
    if scheme != "radau":
        return states, table.matrix, table.matrix[-1]
    # The differential form has one slope a row, and with these weights its multipliers are the costates.
    quadrature = table.matrix[-1, 1:]
    return quadrature[:, None] * np.linalg.solve(table.matrix[:, 1:], states), np.diag(quadrature), quadrature


class Section:
    """Adds one phase to a `Builder`. `x`, `u` and `fraction` are the slots of each row of the trajectory."""

    def __init__(self, builder: Builder, problem: Problem, grid: Grid, phase: int, shared: Shared) -> None:
        self.problem, self.grid, self.phase, self._shared = problem, grid, phase, shared
        self.degrees, self.edges = grid.degrees_of(phase), grid.edges(phase)
        self.fractions = grid.fractions(phase)
        self.states = builder.unknowns(len(self.fractions), problem.nx)
        self.x = builder.copies(self.states)
        self.pieces: list[Piece] = []
        self.defects: list[Defects] = []
        self.paths: list[PathRows] = []
        self._sides = builder.numbers(np.array([0.0, 1.0, -1.0]))
        self._add_clock(builder)
        if grid.scheme == "radau":
            self._add_polynomial_controls(builder)
        else:
            self.controls = builder.unknowns(len(self.fractions) - (not grid.collocated), problem.nu)
            self.control_index = np.broadcast_to(np.arange(problem.nu), self.controls.shape)
            held = np.minimum(np.arange(len(self.fractions)), len(self.controls) - 1)
            self.u = builder.copies(self.controls)[held]
        if grid.collocated:
            self._add_collocation(builder)
        else:
            self._add_steps(builder)
        self._add_path(builder, controlled=False)
        self._add_path(builder, controlled=True)

    def apply(
        self, builder: Builder, stage: StageKernel, places: Array, u: Array | None = None, side: int = 0
    ) -> Group:
        """A stage of (x, u, w, fraction) at some rows, with data read on one `side` of them."""
        u, shared = self.u[places] if u is None else u, self._shared
        inputs = (
            self.x[places],
            u,
            shared.w,
            self.fraction[places, None],
            self._sides[[side]],
            shared.p[stage.parameters],
        )
        return builder.apply(stage.kernel, *inputs)

    def _add_clock(self, builder: Builder) -> None:
        nodes = self.grid.mesh.fractions[self.phase]
        stage_numbers = np.arange(float(len(nodes)))
        self.fraction = builder.numbers(stage_numbers if self.problem.discrete else self.fractions)
        self.width = builder.numbers(np.diff(nodes))
        moving = np.flatnonzero(self.grid.moving[self.phase]) if self.grid.moving else np.zeros(0, int)
        self.shifts = builder.unknowns(len(moving))
        if not len(moving):
            return
        # A moving node drags the nodes around it, as far as the next one that moves or is pinned.
        pinned = [
            self.grid.mesh.node(self.phase, a.fraction) for a in self.problem.points if a.phase == self.phase
        ]
        finite = control_kinds(self.problem, self.phase).finite.any()
        pinned += np.flatnonzero(self.grid.pinned[self.phase]).tolist() if self.grid.pinned else []
        anchors = np.unique([0, len(nodes) - 1, *pinned, *moving])
        for unknown, at in zip(self.shifts, np.searchsorted(anchors, moving), strict=True):
            before, node, after = anchors[at - 1 : at + 2]
            corners, dragged = nodes[[before, node, after]], slice(self.edges[before], self.edges[after])
            # Far from the switch that it was put on, a node would seek out the scheme's error instead.
            room, beside = np.diff(corners).min(), np.diff(nodes[node - 1 : node + 2]).max()
            reach = 3 * room if finite else min(0.49 * room, 1.5 * beside)
            drag = np.interp(self.fractions[dragged], corners, [0, reach, 0])
            stretch = np.diff(np.interp(nodes[before : after + 1], corners, [0, reach, 0]))
            builder.definitions.append((self.fraction[dragged], unknown, drag))
            builder.definitions.append((self.width[before:after], unknown, stretch))
        if not finite:
            return
        widths = np.diff(nodes)[anchors[:-1]]
        rows = builder.rows(widths.shape, equality=False)
        builder.add(rows, self.width[anchors[:-1]], -1 / widths)
        builder.add(rows, builder.numbers(np.array([SHORTEST])))

    def _add_polynomial_controls(self, builder: Builder) -> None:
        problem, count = self.problem, len(self.degrees)
        self.u = builder.slots(len(self.fractions), problem.nu)
        self.u_left = np.vstack([self.u[:1], builder.slots(count - 1, problem.nu)])
        self.shapes = np.empty((count, problem.nu), dtype=int)
        orders = self.grid.orders[self.phase] if self.grid.orders else self.degrees
        for degree, order in sorted(set(zip(self.degrees.tolist(), orders.tolist(), strict=True))):
            k = np.flatnonzero((self.degrees == degree) & (orders == order))
            shapes = control_shapes(problem, self.phase, degree, order if self.grid.orders else None)
            self.shapes[k] = shapes
            inner = self.u[self.edges[k, None] + np.arange(1, degree + 1)]
            slots = np.concatenate([self.u_left[k, None], inner], axis=1)
            for shape in sorted(set(shapes.tolist())):
                j, basis = np.flatnonzero(shapes == shape), control_basis(degree, shape)
                unknowns = builder.unknowns(len(k), len(j), basis.shape[1])
                builder.definitions.append((slots[:, :, j, None], unknowns[:, None], basis[:, None, :]))
                self.pieces.append(Piece(k, j, degree, shape, unknowns))
        none = [np.zeros(0, int)]
        self.controls = np.concatenate(none + [piece.unknowns.ravel() for piece in self.pieces])
        owners = [np.broadcast_to(piece.controls[:, None], piece.unknowns.shape) for piece in self.pieces]
        self.control_index = np.concatenate(none + [owner.ravel() for owner in owners])

    def _add_steps(self, builder: Builder) -> None:
        grid, shared, nx, k = self.grid, self._shared, self.problem.nx, np.arange(len(self.degrees))
        rows = builder.rows((len(k), 1, nx))
        stage = stages(self.problem).step(self.phase, grid.scheme, grid.quadrature)
        clock = self.fraction[k, None], self.width[k, None]
        inputs = self.x[k], self.x[k + 1], self.u[k], shared.w, *clock, shared.p[stage.parameters]
        group = builder.apply(stage.kernel, *inputs)
        defects, gains, gaps = np.hsplit(group.outputs, [nx, nx + len(shared.totals)])
        builder.add(rows[:, 0], defects)
        builder.add(shared.totals, gains)
        builder.add(builder.rows(gaps.shape, equality=False), gaps)
        self.defects.append(Defects(k, rows, np.zeros((1, 2)), group))

    def _add_collocation(self, builder: Builder) -> None:
        """One group holds the slopes of all intervals, in order, whatever their degrees."""
        scheme, shared, nx = self.grid.scheme, self._shared, self.problem.nx
        stage, skipped = stages(self.problem).slope(self.phase), int(scheme == "radau")
        counts = self.degrees + 1 - skipped
        firsts = np.cumsum(counts) - counts
        at = np.arange(counts.sum()) + np.repeat(self.edges[:-1] + skipped - firsts, counts)
        sides = np.full(len(at), -1)
        sides[firsts] = -1 if skipped else 1
        clock = self.fraction[at, None], np.repeat(self.width, counts)[:, None], self._sides[sides, None]
        group = builder.apply(
            stage.kernel, self.x[at], self.u[at], shared.w, *clock, shared.p[stage.parameters]
        )
        for degree in sorted(set(self.degrees.tolist())):
            k = np.flatnonzero(self.degrees == degree)
            rows = builder.rows((len(k), degree, nx))
            of_states, of_slopes, quadrature = _weights(scheme, degree)
            places = self.edges[k, None] + np.arange(degree + 1)
            outputs = group.outputs[firsts[k, None] + np.arange(len(quadrature))]
            builder.add(rows[:, :, None], self.x[places][:, None], of_states[:, :, None])
            row, column = np.nonzero(of_slopes)
            builder.add(rows[:, row], outputs[:, column, :nx], of_slopes[row, column, None])
            builder.add(shared.totals, outputs[:, :, nx:], quadrature[:, None])
            self.defects.append(Defects(k, rows, of_states, group))

    def _add_path(self, builder: Builder, controlled: bool) -> None:
        found = stages(self.problem).path(self.phase, controlled)
        if found is None:
            return
        constraints, stage = found
        path = path_rows(self.problem, self.phase)
        equality, places = path.equality[constraints], np.arange(len(self.fractions))
        if controlled and self.grid.scheme == "radau":
            places = places[1:]
        elif controlled and not self.grid.collocated:
            places = places[:-1]
        rows = builder.rows((len(places), len(constraints)), equality)
        builder.add(
            rows,
            self.apply(builder, stage, places, side=-(controlled and self.grid.scheme == "radau")).outputs,
        )
        self.paths.append(PathRows(constraints, places, rows))
        if not (controlled and self.grid.scheme == "radau" and self.grid.orders):
            return
        # Where its controls have a low degree, an inequality has room to hold at the interval's start too.
        uses = self.problem.cached(
            ("path controls", self.phase),
            lambda: np.array(ca.DM(ca.jacobian_sparsity(path.residual, self.problem.u), 1))[constraints] > 0,
        )
        full = (self.shapes < 0) | (self.shapes == self.degrees[:, None] - 1)
        wanted = ~(full @ uses.T) & ~equality
        k = np.flatnonzero(wanted.any(axis=1))
        if len(k):
            outputs = self.apply(builder, stage, self.edges[k], self.u_left[k], 1).outputs
            for column in np.flatnonzero(wanted.any(axis=0)):
                chosen = wanted[k, column]
                rows = builder.rows((int(chosen.sum()), 1), equality=False)
                builder.add(rows[:, 0], outputs[chosen, column])
                self.paths.append(PathRows(constraints[[column]], self.edges[k[chosen]], rows, True))
