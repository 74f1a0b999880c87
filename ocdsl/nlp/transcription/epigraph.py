"""An exact rewrite of kinks into smooth constraints, for solvers that need derivatives.

``abs``, ``maximum``, ``minimum`` and norms become new variables above (or below) their pieces, wherever
the cost and the constraints can only gain by closing the gap. Each maximum over time becomes a static
unknown. Other kinks stay as they are. ::

    rewrite = epigraph(problem, p, scheme, quadrature)
    start = rewrite.extend(first_guess(problem, guess, p), p)
    ...                                        # solve rewrite.problem, which has no peaks
    trajectory = rewrite.restore(solved)

The states keep their places, and so do the static unknowns. New controls come before the algebraic ones.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.clock import compiling
from ocdsl.compiler import sx
from ocdsl.compiler.analysis.monotonicity import BOTH, FALLS, RISES, Monotony, squares
from ocdsl.compiler.analysis.structure import KINKS, find, quote
from ocdsl.compiler.problem import Constraint, Phase, Problem, stack
from ocdsl.compiler.rewrites.widening import ADDED, with_controls, with_statics
from ocdsl.compiler.sx import depends
from ocdsl.numerics.discretization.mesh import nearest
from ocdsl.numerics.discretization.schemes import rates
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales
from ocdsl.numerics.initialization.starting import perturbed
from ocdsl.numerics.native.rows import RowFunction

_NORMS = frozenset({ca.OP_SQRT, ca.OP_HYPOT})
_MOST_PIECES = 32  # each kink doubles the rows; beyond five of them, new variables are cheaper
_TIP = 1e-10  # keeps a norm's bound off the cone's tip, where it has no derivative
_QUADRATURE_POINTS = {"heun": 2, "implicit_euler": 2, "rk4": 4}


@dataclass(frozen=True, eq=False)
class StagedPhase(Phase):
    """For a scheme that reads the integrands at several points of an interval, where the states differ.

    The new controls in the integrands have a copy for each point after the first. A transcription must
    put that copy in their place there, both in the integrands and in `gaps`, which must be at most zero.
    """

    copies: tuple[ca.SX, ...] = ()
    """A column of controls for each point; the first are those in the integrands."""
    gaps: ca.SX = field(default_factory=ca.SX)


@dataclass(frozen=True, eq=False)
class Rewrite:
    """A problem and its rewritten form, which is the same object if there was nothing to do."""

    original: Problem
    problem: Problem
    controls: ca.SX
    """What each new control stands for, in the original's symbols; likewise the new `statics`."""
    statics: ca.SX
    inexact_peaks: tuple[int, ...] = ()
    """The maxima over time that the problem would like to be large. With any, the rewrite is not valid."""

    @cached_property
    def kept(self) -> Array:
        """Where the original's controls lie among the new ones."""
        first = self.original.nu - self.original.nz
        return np.delete(np.arange(self.problem.nu), np.s_[first : first + self.controls.numel()])

    @cached_property
    def _functions(self) -> tuple[list[RowFunction], ca.Function]:
        original = self.original
        stages = [original.stage_function(self.controls, phase.peaks) for phase in original.phases]
        return [RowFunction(stage) for stage in stages], original.boundary_function(self.statics)

    def restore(self, trajectory: Trajectory) -> Trajectory:
        """A trajectory of the original problem."""
        if self.problem is self.original:
            return trajectory
        arcs = tuple(replace(arc, u=arc.u[:, self.kept]) for arc in trajectory.arcs)
        return replace(trajectory, arcs=arcs, w=trajectory.w[: self.original.nw])

    def extend(self, trajectory: Trajectory, p: Array) -> Trajectory:
        """A trajectory of the rewritten problem, with the new variables at what they stand for."""
        original, w = self.original, trajectory.w
        if (self.problem.nu, self.problem.nw) == (original.nu, original.nw):
            return trajectory
        stages, boundary = self._functions
        arcs, first = [], original.nu - original.nz
        q, s = np.zeros(original.nq), np.full(original.ns, -np.inf)
        for i, (arc, stage) in enumerate(zip(trajectory.arcs, stages, strict=True)):
            added, peaks = stage(arc.t[:, None], arc.x, arc.u, w, p)
            arcs.append(replace(arc, u=np.hstack([arc.u[:, :first], np.nan_to_num(added), arc.u[:, first:]])))
            s = np.maximum(s, peaks.max(axis=0))
            if depends(self.statics, original.q):
                integrands = RowFunction(rates(original, i))(arc.t[:, None], arc.x, arc.u, w, p)[1]
                q += np.diff(arc.t) @ integrands[:-1]
        places = [(trajectory.arcs[point.phase], point.fraction) for point in original.points]
        rows = [
            (arc, nearest(arc.t, arc.t[0] + fraction * (arc.t[-1] - arc.t[0]))) for arc, fraction in places
        ]
        x, u = np.concatenate([a.x[k] for a, k in rows]), np.concatenate([a.u[k] for a, k in rows])
        statics = np.nan_to_num(boundary.call([x, u, q, s, w, p])[0].nonzeros(), posinf=0.0, neginf=0.0)
        return replace(trajectory, arcs=tuple(arcs), w=np.concatenate([w, statics]))

    def extend_scales(self, scales: Scales, start: Trajectory, p: Array) -> Scales:
        """Sizes for the rewritten problem, from the original's sizes and one of its trajectories."""
        if (self.problem.nu, self.problem.nw) == (self.original.nu, self.original.nw):
            return scales
        shift = Scales(0.31 * scales.x, 0.47 * scales.u, 0.11 * scales.w)
        both = [self.extend(path, p) for path in (start, perturbed(self.original, start, p, shift))]
        u = np.abs(np.concatenate([arc.u for path in both for arc in path.arcs])).max(axis=0)
        w = np.abs([path.w for path in both]).max(axis=0)
        u[self.kept], w[: self.original.nw] = scales.u, scales.w
        return Scales(scales.x, np.where(u > 0, u, 1.0), np.where(w > 0, w, 1.0))


def epigraph(problem: Problem, p: Array, scheme: str = "radau", quadrature: str | None = None) -> Rewrite:
    """The rewrite that is exact for these parameters (their signs may matter) and this scheme."""
    points = 1 if quadrature == "left" else _QUADRATURE_POINTS.get(scheme, 1)
    known: list[tuple[Monotony, Rewrite]] = problem.cached(("epigraphs", points), list)
    for monotony, rewrite in known:
        if monotony.holds(p):
            return rewrite
    with compiling():
        monotony = Monotony(problem, p.copy())
        known[:] = [*known[-7:], (monotony, _Rewriter(problem, monotony, points).run())]
    return known[-1][1]


def _guarded_root(inner: ca.SX) -> ca.SX:
    """A square root whose slope at zero is zero, a true subgradient of a norm, instead of NaN."""
    return ca.sqrt(ca.fmax(inner, 1e-100))


def _rebuilt(expression: ca.SX, nodes: list[ca.SX], make: Callable[[ca.SX, ca.SX], ca.SX]) -> ca.SX:
    """Exchange each node for ``make(node, the node with its own operands exchanged)``; inner ones first."""
    made: list[ca.SX] = []
    for i, node in enumerate(nodes):
        operands = [node.dep(k) for k in range(node.n_dep())]
        if i:
            operands = [sx.replace(operand, nodes[:i], made) for operand in operands]
        made.append(make(node, ca.vertcat(*operands)))
    return sx.replace(expression, nodes, made) if nodes else expression


def _inner(node: ca.SX, operands: ca.SX) -> ca.SX:
    return ca.sumsqr(operands) if node.is_op(ca.OP_HYPOT) else operands


@dataclass(frozen=True, eq=False)
class _Lifted:
    symbol: ca.SX
    meaning: ca.SX
    lower: float


class _Rewriter:
    def __init__(self, problem: Problem, monotony: Monotony, points: int) -> None:
        self.problem, self.monotony, self.points = problem, monotony, points
        self.unknowns = [problem.x, problem.u, *problem.boundary_arguments[:-1]]
        self.controls: list[_Lifted] = []
        self.statics = [_Lifted(s, s, -np.inf) for s in ca.vertsplit(problem.s) if s.numel()]
        self.boundary: list[Constraint] = []
        self.changed = bool(problem.ns)

    def kinks(self, expression: ca.SX, operations: frozenset[int] = KINKS | _NORMS) -> list[ca.SX]:
        found = find(expression, operations, *self.unknowns)
        return [node for node in found if node.op() in KINKS or squares(node) is not None]

    def liftable(self, rows: ca.SX, roots: list[int]) -> list[ca.SX]:
        nodes = self.kinks(rows)
        directions = self.monotony.directions(rows, roots, nodes) if nodes else []
        pairs = zip(nodes, directions, strict=True)
        return [n for n, d in pairs if d == (FALLS if n.is_op(ca.OP_FMIN) else RISES)]

    def guard(self, expression: ca.SX) -> ca.SX:
        norms = self.kinks(expression, _NORMS)
        self.changed |= bool(norms)
        return _rebuilt(expression, norms, lambda node, operands: _guarded_root(_inner(node, operands)))

    def lift(self, rows: ca.SX, nodes: list[ca.SX], into: list[_Lifted], added: list[Constraint]) -> ca.SX:
        def make(node: ca.SX, operands: ca.SX) -> ca.SX:
            label = ADDED + quote(node)
            above = ca.SX.sym(quote(node))
            if node.op() in _NORMS:
                # Both forms are the cone norm <= above, but smooth on its axis. The second suits one cone
                # whose tip is the optimum, and the first many cones that are entered and left.
                inner = self.guard(_inner(node, operands))
                residual = 10 * (_guarded_root(inner + 100 * above**2) - np.sqrt(101) * above)
                if into is self.statics:
                    residual = (inner / ca.fmax(above, 1e-100) - above) / 2
            else:
                pieces = self.guard(ca.vertcat(operands, -operands) if node.is_op(ca.OP_FABS) else operands)
                residual = above - pieces if node.is_op(ca.OP_FMIN) else pieces - above
            into.append(_Lifted(above, node, _TIP if node.op() in _NORMS else -np.inf))
            added.append(Constraint(residual, False, label))
            return above

        self.changed |= bool(nodes)
        return self.guard(_rebuilt(rows, nodes, make))

    def squared(self, row: ca.SX) -> ca.SX:
        """``norm - radius`` as a quadratic with the same zeros and the same slope there."""
        norms = self.kinks(row, _NORMS)
        if len(norms) != 1:
            return row
        root = ca.SX.sym("root")
        outer = sx.replace(row, norms, [root])
        slope, offset = ca.densify(ca.jacobian(outer, root)), ca.substitute(outer, root, ca.SX(0))
        if (
            depends(slope, root)
            or not self.monotony.fixed(ca.vertcat(slope, offset))
            or find(outer, KINKS, root)
        ):
            return row
        radius = -offset / slope
        if self.monotony.fixed_sign(-offset * slope) <= 0:
            return row
        self.changed = True
        return slope * (squares(norms[0]) - radius**2) / (2 * radius)

    def pieces(self, row: ca.SX) -> list[ca.SX] | None:
        """Rows that all hold just if this one does, with no new variable; None if they are too many."""
        done, pending = list[ca.SX](), [row]
        while pending:
            row = self.squared(pending.pop())
            nodes = [node for node in self.liftable(row, [RISES]) if node.op() in KINKS]
            if not nodes:
                done.append(row)
                continue
            node = nodes[-1]
            other = -node.dep(0) if node.is_op(ca.OP_FABS) else node.dep(1)
            # A piece may lie on the other side of zero, so only a sum may be split; a power may not.
            if depends(ca.jacobian(sx.replace(row, [node], [mark := ca.SX.sym("mark")]), mark), mark):
                return None
            pending += [sx.replace(row, [node], [piece]) for piece in (other, node.dep(0))]
            self.changed = True
            if len(done) + len(pending) > _MOST_PIECES:
                return None
        return done

    def path(self, constraint: Constraint, phase: Phase, added: list[Constraint]) -> list[Constraint]:
        """The constraint in one or more parts of its own shape, so that their multipliers add up."""
        if not self.kinks(constraint.residual):
            return [constraint]
        problem, split = self.problem, []
        for row in ca.vertsplit(ca.densify(constraint.residual)):
            pieces = [self.squared(row)] if constraint.equality else self.pieces(row)
            controlled = depends(row, problem.u)
            if pieces is None or (controlled and not all(depends(piece, problem.u) for piece in pieces)):
                if not controlled and phase is problem.phases[-1]:  # a new control does not reach the end
                    end = ca.vertcat(phase.start + phase.duration, problem.points[1].x)
                    last = ca.substitute(row, ca.vertcat(problem.t, problem.x), end)
                    self.boundary.append(replace(constraint, residual=last, label=ADDED + constraint.label))
                pieces, controlled = [row], controlled or phase is problem.phases[-1]
            lifts = controlled and not constraint.equality
            nodes = [self.liftable(r, [RISES]) if lifts else [] for r in pieces]
            split.append([self.lift(r, n, self.controls, added) for r, n in zip(pieces, nodes, strict=True)])
        parts = [[row[k] if k < len(row) else -1 for row in split] for k in range(max(map(len, split)))]
        return [replace(constraint, residual=ca.vertcat(*part)) for part in parts]

    def phase(self, phase: Phase, integrals: list[int]) -> tuple[Phase, slice]:
        problem, first, added = self.problem, len(self.controls), list[Constraint]()
        nodes = self.liftable(phase.integrands, integrals)
        integrands = self.lift(phase.integrands, nodes, self.controls, added)
        if self.points > 1 and any(depends(node, problem.t, problem.x) for node in nodes):
            phase = StagedPhase(**vars(phase), copies=self.copies(first), gaps=stack(added)[0])
        peaks = [
            Constraint(phase.peaks[i] - problem.s[i], False, f"{ADDED}max_over_time({quote(phase.peaks[i])})")
            for i in range(problem.ns)
            if not phase.peaks[i].is_constant() or np.isfinite(float(phase.peaks[i]))
        ]
        path = [part for constraint in (*phase.path, *peaks) for part in self.path(constraint, phase, added)]
        changes = {"dynamics": self.guard(phase.dynamics), "integrands": integrands, "peaks": ca.SX(0, 1)}
        return replace(phase, path=(*path, *added), **changes), slice(first, len(self.controls))

    def copies(self, first: int) -> tuple[ca.SX, ...]:
        """The new controls from `first` on, and a copy of them for each further point of the quadrature."""
        own = self.controls[first:]
        for point in range(2, self.points + 1):
            self.controls += [
                replace(a, symbol=ca.SX.sym(f"{a.symbol.name()} at point {point}")) for a in own
            ]
        return tuple(ca.vertsplit(ca.vertcat(*(a.symbol for a in self.controls[first:])), len(own)))

    def run(self) -> Rewrite:
        problem = self.problem
        residual, equality, _ = stack(problem.constraints)
        rows = ca.vertcat(problem.objective, residual)
        roots = [RISES, *(BOTH if e else RISES for e in equality)]
        running = ca.vertcat(*(phase.integrands for phase in problem.phases))
        totals = [total for total in ca.vertsplit(ca.vertcat(problem.q, problem.s)) if total.numel()]
        needed = problem.ns or self.kinks(running)
        directions = self.monotony.directions(rows, roots, totals) if needed else [0] * len(totals)
        inexact = tuple(i for i, direction in enumerate(directions[problem.nq :]) if direction & FALLS)
        phases = [self.phase(phase, directions[: problem.nq]) for phase in problem.phases]
        added = list[Constraint]()
        objective = self.lift(
            problem.objective, self.liftable(problem.objective, [RISES]), self.statics, added
        )
        constraints = [self.at_instants(c, added) for c in (*problem.constraints, *self.boundary)]
        controls, statics = (
            ca.vertcat(ca.SX(0, 1), *(a.meaning for a in k)) for k in (self.controls, self.statics)
        )
        if not self.changed:
            return Rewrite(problem, problem, controls, statics)
        rewritten = replace(self.widened(phases), objective=objective, constraints=(*constraints, *added))
        return Rewrite(problem, rewritten, controls, statics, inexact)

    def at_instants(self, constraint: Constraint, added: list[Constraint]) -> Constraint:
        if not self.kinks(constraint.residual):
            return constraint
        rows = ca.vertcat(*(self.squared(row) for row in ca.vertsplit(ca.densify(constraint.residual))))
        nodes = [] if constraint.equality else self.liftable(rows, [RISES] * rows.numel())
        return replace(constraint, residual=self.lift(rows, nodes, self.statics, added))

    def widened(self, phases: list[tuple[Phase, slice]]) -> Problem:
        """The problem with the new variables among its own."""
        bounds = []
        for _, own in phases:  # a new control is zero outside its phase
            lower, upper = np.zeros((2, len(self.controls)))
            lower[own], upper[own] = [lifted.lower for lifted in self.controls[own]], np.inf
            bounds.append((lower, upper))
        problem = replace(self.problem, phases=tuple(phase for phase, _ in phases), s=ca.SX(0, 1))
        problem = with_controls(problem, [lifted.symbol for lifted in self.controls], bounds)
        lower = np.array([lifted.lower for lifted in self.statics])
        return with_statics(problem, [a.symbol for a in self.statics], lower, np.full(len(lower), np.inf))
