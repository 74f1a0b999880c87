"""The first Radau grid, and the next one from the errors of the last."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.nlp.runner import Solved
from ocdsl.nlp.transcription.grid import ControlKinds, Grid, control_kinds
from ocdsl.nlp.transcription.sampling import evaluate
from ocdsl.numerics.discretization.mesh import Mesh, breakpoints, default_mesh, nearest
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales

from .accuracy import Errors, Goal

HIGHEST, _SPLIT = 8, 6  # the highest degree of an interval, and that of the pieces of one that needs more
_NARROW, _NARROWEST = 2e-3, 1e-9  # of a phase: what is still rough then is a jump; and the limit of rounding
_CURVED = 0.03  # on wider intervals, a quick turn of a smooth control looks like a switch
_GUARDS = 0.25 * 2.0 ** np.arange(7)  # distances from a corner, in widths of its interval
_STEEP, _DEEPEST = 200, 1e5  # sizes that a state crosses in an interval: a boundary layer, and the thinnest
_GRADING = 3  # the ratio of neighbouring widths that the degree _SPLIT can follow in a layer
_OVERSHOOT, _GROSS = 100, 1e4  # ratios to the tolerance beyond which a control is made constant
_LAYER, _LAYER_CONTRAST = 1e6, 30  # an end interval is a layer with this error, or so many times the next's
_MARGIN = 4.0  # violations that are nearly too large are mended along with the others, to save a round
_TOUCHING = 1e-6  # of a phase: a node this close to an instant is on it


def radau_grid(mesh: Mesh, degree: int, order: int) -> Grid:
    counts = [len(nodes) - 1 for nodes in mesh.fractions]
    degrees, orders = (tuple(np.full(count, value) for count in counts) for value in (degree, order))
    return Grid(mesh, "radau", None, degrees, orders)


def first_mesh(problem: Problem, steps: int, p: Array) -> Mesh:
    """About equal intervals, with a node at each breakpoint of the data, and shorter ones around a pulse."""
    return default_mesh(problem, steps, p)


def with_layers(problem: Problem, grid: Grid, start: Trajectory, scales: Scales, p: Array) -> Grid:
    """A first grid, graded toward each end at which the states change much faster than it can follow."""
    assert grid.degrees is not None
    fractions, degrees = [], []
    for phase, (arc, nodes) in enumerate(zip(start.arcs, grid.mesh.fractions, strict=True)):
        ends, widths = [0, -1], np.diff(nodes)[[0, -1]]
        rates = evaluate(problem, phase, arc.t[ends], arc.x[ends], arc.u[ends], np.append(start.w, p))
        speeds = np.fmax.reduce(np.abs(rates[:, : problem.nx]) / scales.x, axis=1, initial=0.0)
        crossings = np.minimum(speeds * widths * (arc.t[-1] - arc.t[0]), _DEEPEST)
        first, last = (
            width / _GRADING ** np.arange(1, 2 + math.log(count, _GRADING) if count > _STEEP else 0)
            for width, count in zip(widths, crossings, strict=True)
        )
        graded = np.concatenate([nodes[:1], first[::-1], nodes[1:-1], 1 - last, nodes[-1:]])
        fractions.append(graded)
        degrees.append(np.where(np.diff(graded) < 0.9 * np.diff(nodes).min(), _SPLIT, grid.degrees[phase][0]))
    return Grid(Mesh(tuple(fractions)), "radau", None, tuple(degrees), tuple(d - 1 for d in degrees))


def pinned_nodes(problem: Problem, phase: int, nodes: Array, p: Array) -> Array:
    """The nodes that must stay: the ends, the instants that the model reads, and the data's breakpoints."""
    at = np.append(breakpoints(problem, p)[phase], [a.fraction for a in problem.points if a.phase == phase])
    closest = np.rint(np.interp(at, nodes, np.arange(len(nodes)))).astype(int)
    return np.unique([0, len(nodes) - 1, *closest[np.abs(nodes[closest] - at) < _TOUCHING]])


def solved_nodes(solved: Solved, phase: int) -> Array:
    """The mesh of a phase as the solver left it."""
    arc, nodes = solved.trajectory.arcs[phase], solved.grid.mesh.fractions[phase]
    if not solved.grid.moving:
        return nodes
    moved = (arc.t[arc.edge_rows] - arc.t[0]) / (arc.t[-1] - arc.t[0])
    return np.where(np.abs(moved - nodes) < 1e-14, nodes, moved)


def settled(solved: Solved) -> Grid:
    """The same grid, with its moving nodes where the solver left them."""
    if not solved.grid.moving:
        return solved.grid
    fractions = tuple(solved_nodes(solved, phase) for phase in range(len(solved.grid.moving)))
    return replace(solved.grid, mesh=Mesh(fractions))


def _switches(
    errors: Errors, nodes: Array, kinds: ControlKinds, scales: Scales
) -> list[tuple[float, int, int]]:
    """Where some controls seem to jump: the fraction, and the nodes between which it is smeared."""
    found, widths = [], np.diff(nodes)
    for j in np.flatnonzero(
        ~kinds.finite & ~kinds.pointwise & (kinds.linear | kinds.limited | kinds.bounded)
    ):
        left, right, mean = errors.left[:, j], errors.right[:, j], errors.mean[:, j]
        span = max(np.ptp([left, right]), 1e-3 * scales.u[j])
        # Changes at nodes and across intervals, in turn. A switch is a short run of steep ones.
        changes = np.diff(np.column_stack([left, right]).ravel())
        slopes = np.abs(right - left) / widths
        around = np.minimum(np.append(slopes[1:], 0.0), np.append(0.0, slopes[:-1]))
        steep = np.abs(changes) > 0.02 * span
        steep[::2] &= slopes > 4 * around
        places = np.flatnonzero(steep)
        for run in np.split(places, np.flatnonzero(np.diff(places) > 2) + 1) if len(places) else []:
            a, b = (run[0] + 1) // 2, run[-1] // 2 + 1
            before = right[a - 1] if run[0] % 2 else left[a]
            after = left[b] if run[-1] % 2 else right[b - 1]
            # A curved control that turns quickly looks the same, until the mesh is fine.
            widest = 3 if kinds.linear[j] or (kinds.limited[j] and nodes[b] - nodes[a] < 0.02) else 0
            beside = slice(max(a - 1, 0), b + 1)
            if not kinds.linear[j] and a < b and errors.control[beside].max() <= 1:
                continue
            swings = not kinds.linear[j] and kinds.limited[j] and widths[beside].max() > _CURVED
            if swings and (a < b or abs(after - before) < 0.8 * span):
                continue
            if b - a > widest or abs(after - before) < max(0.15 * span, 0.5 * np.abs(changes[run]).sum()):
                continue
            if a > 0 and b < len(widths) or a == b:
                before, after = (right[a - 1], left[b])
            at = nodes[b] - widths[a:b] @ (mean[a:b] - before) / ((after - before) or np.inf)
            if nodes[a] - 1e-12 <= at <= nodes[b] + 1e-12:
                found.append((float(at), int(a), int(b)))
    return found


def next_grid(
    solved: Solved, errors: list[Errors], goal: Goal, controls: bool, move: bool, exploited: bool = False
) -> Grid:
    """Raise the degree where the solution is smooth, split where it is not, and put a node on each switch.

    With `controls` false, only the errors of the dynamics and the constraints count. With `move`,
    the solver is left to find the exact time of each switch. `exploited` says that the last refinement did
    not help, so the solver may be steering into the scheme's error; where that is gross, the controls are
    made constant.
    """
    phases = [_next_phase(solved, i, e, goal, controls, move, exploited) for i, e in enumerate(errors)]
    fractions, degrees, orders, moving = zip(*phases, strict=True)
    grid = Grid(Mesh(fractions), "radau", None, degrees, orders)
    return with_moving(solved.problem, grid, moving, goal.p) if any(m.any() for m in moving) else grid


def with_moving(problem: Problem, grid: Grid, moving: Sequence[Array], p: Array) -> Grid:
    """The grid with some nodes free to move, as far as they are not pinned."""
    pinned = [
        np.isin(np.arange(len(a)), pinned_nodes(problem, i, a, p)) for i, a in enumerate(grid.mesh.fractions)
    ]
    return replace(
        grid, moving=tuple(a & ~b for a, b in zip(moving, pinned, strict=True)), pinned=tuple(pinned)
    )


def _next_phase(
    solved: Solved, phase: int, errors: Errors, goal: Goal, controls: bool, move: bool, exploited: bool
) -> tuple[Array, ...]:
    problem, grid, nodes = solved.problem, solved.grid, solved_nodes(solved, phase)
    assert grid.orders is not None
    kinds, fixed = control_kinds(problem, phase), nodes[pinned_nodes(problem, phase, nodes, goal.p)]
    pinned = set(fixed.tolist())
    was_moving = grid.moving[phase] if grid.moving else np.zeros(len(nodes), dtype=bool)
    moving = set(nodes[was_moving].tolist()) if kinds.finite.any() else set()
    control = errors.control.copy() if controls else np.zeros(len(errors.control))
    rough, violation, cuts = errors.rough.copy(), errors.violation.copy(), []
    for at, a, b in _switches(errors, nodes, kinds, goal.scales):
        if a == b and was_moving[a]:
            moving.add(float(nodes[a]))
        elif abs(at - fixed[nearest(fixed, at)]) > _TOUCHING:
            if move and not was_moving[a : b + 1].any():  # the moving node alone may settle it
                control[max(a - 1, 0) : b + 1], rough[a:b] = 0.0, False
            cuts.append(at)
    intervals: dict[float, tuple[int, int]] = {}
    for k, (degree, order) in enumerate(zip(grid.degrees_of(phase), grid.orders[phase], strict=True)):
        ratios = errors.dynamics[k], _MARGIN * violation[k], control[k]
        pieces, new_degree, new_order = _improve(int(degree), int(order), *ratios, bool(rough[k]))
        # A polynomial overshoots at a jump, however narrow its interval; a constant cannot.
        if nodes[k + 1] - nodes[k] < _NARROW * pieces and (order == 0 or errors.overshoot[k] > _OVERSHOOT):
            new_order = 0
        if exploited and errors.dynamics[k] > _GROSS:
            new_order = 0
        pieces = pieces if nodes[k + 1] - nodes[k] > pieces * _NARROWEST else 1
        starts = np.arange(pieces) / pieces
        if pieces > 1 and k in (0, len(nodes) - 2) and _is_layer(errors.dynamics, k):
            layer = 0.5 * 0.27 ** np.arange(5)
            starts = np.append(0.0, layer if k == 0 else 1 - layer)
        for start in (nodes[k] + (nodes[k + 1] - nodes[k]) * starts).tolist():
            intervals[start] = new_degree, new_order
    for at, room in _guards(nodes, rough & (violation > 1)):
        starts = np.array([*sorted(intervals), 1.0])
        k = int(np.searchsorted(starts, at)) - 1
        if min(at - starts[k], starts[k + 1] - at) > room:
            intervals[at] = intervals[float(starts[k])]
    for at in cuts:
        starts = np.array([*sorted(intervals), 1.0])
        k = int(np.clip(np.searchsorted(starts, at, "right") - 1, 0, len(starts) - 2))
        close, shape = float(starts[nearest(starts, at)]), intervals[float(starts[k])]
        if abs(close - at) < 0.3 * (starts[k + 1] - starts[k]) and close not in pinned:
            if close in moving and abs(close - at) < 1e-4:
                continue  # two controls switch together
            if close not in moving:
                shape = intervals.pop(close)
        intervals[at] = shape
        moving.add(at)
    starts = np.array([*sorted(intervals), 1.0])
    degrees, orders = np.array([intervals[start] for start in starts[:-1].tolist()]).T
    return starts, degrees, orders, np.isin(starts, list(moving)) & move


def _guards(nodes: Array, violated: Array) -> list[tuple[float, float]]:
    """Nodes on both sides of each narrow, violated interval, each with the room that it needs.

    The solver would otherwise move a path's corner into a wide neighbour, where it can cut more of it.
    """
    widths, found = np.diff(nodes), []
    for k in np.flatnonzero(violated & (widths < _NARROW)):
        for gap in (widths[k] * _GUARDS).tolist():
            found += [
                (at, gap / 4) for at in (float(nodes[k]) - gap, float(nodes[k + 1]) + gap) if 0 < at < 1
            ]
    return found


def _is_layer(dynamics: Array, k: int) -> bool:
    """Whether the error of the first or the last interval comes from a boundary layer."""
    neighbour = dynamics[k - 1 if k else min(1, len(dynamics) - 1)]
    return bool(dynamics[k] > min(_LAYER, _LAYER_CONTRAST * max(neighbour, 10.0)))


def _improve(
    degree: int, order: int, dynamics: float, violation: float, control: float, rough: bool
) -> tuple[int, int, int]:
    """Into how many pieces to cut an interval, their degree, and the degree of their controls."""
    if max(dynamics, violation, control) <= 1:
        return 1, degree, order
    if rough:
        needed = max(dynamics ** (1 / 3), violation ** (1 / 2.5), control ** (1 / 3))
        pieces = np.clip(math.ceil(1.2 * needed), 2, 8 if max(control, violation) > dynamics else 5)
        return int(pieces), min(degree, 4), min(degree, 4) - 1
    # A further degree gains about a digit in the states, and so two in what the control costs.
    digits = math.log10(max(dynamics, violation, math.sqrt(control)))
    wanted = degree + math.ceil(digits + 0.6)
    if wanted <= HIGHEST:
        return 1, wanted, wanted - 1
    return min(5, math.ceil(10 ** ((wanted - _SPLIT) / (_SPLIT + 1)))), _SPLIT, _SPLIT - 1
