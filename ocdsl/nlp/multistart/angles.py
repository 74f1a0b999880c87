"""Controls that are angles. A solver may add whole turns at any point, which ruins their polynomials."""

import itertools
from dataclasses import replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import find
from ocdsl.compiler.problem import Box, Problem, stack
from ocdsl.compiler.sx import depends
from ocdsl.compiler.sx import replace as exchange
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.nlp.transcription.sampling import running
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.discretization.schemes import lagrange_basis, tableau
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory

TURN = 2 * np.pi
_PERIODIC = frozenset({ca.OP_SIN, ca.OP_COS, ca.OP_TAN})


def angles(problem: Problem) -> list[int]:
    """The controls that enter only through sin, cos or tan, and whose bounds allow a whole turn."""
    return problem.cached("angles", lambda: _angles(problem))


def _angles(problem: Problem) -> list[int]:
    candidates = [j for j in range(problem.nu - problem.nz) if _may_turn(problem, j)]
    if not candidates:
        return []
    everything = running(problem)
    boundary, nodes, found = ca.vertcat(problem.objective, stack(problem.constraints)[0]), None, []
    for j in candidates:
        if depends(boundary, *(a.u[j] for a in problem.points)):
            continue
        nodes = find(everything, _PERIODIC, problem.u) if nodes is None else nodes
        slopes = [ca.densify(ca.jacobian(node.dep(0), problem.u[j])) for node in nodes]
        own = [
            n for n, s in zip(nodes, slopes, strict=True) if s.is_constant() and abs(float(s)) in (1, 2, 3)
        ]
        if own and not depends(exchange(everything, own, [ca.SX.sym("wave")] * len(own)), problem.u[j]):
            found.append(j)
    return found


def _may_turn(problem: Problem, j: int) -> bool:
    sides = [(a.control_box.lower[j], a.control_box.upper[j]) for a in problem.phases]
    return problem.control_values[j] is None and all(
        low.is_constant() and high.is_constant() and float(high) - float(low) >= TURN - 1e-12
        for low, high in sides
    )


def unwound(problem: Problem) -> Problem:
    """The problem with no bounds on its angles; the same object if they have none."""

    def build() -> Problem:
        chosen = np.isin(np.arange(problem.nu), angles(problem))
        if not any(np.isfinite(a.control_box.at(problem.defaults))[:, chosen].any() for a in problem.phases):
            return problem
        phases = []
        for phase in problem.phases:
            lower, upper = ca.SX(phase.control_box.lower), ca.SX(phase.control_box.upper)
            lower[angles(problem)], upper[angles(problem)] = -np.inf, np.inf
            phases.append(replace(phase, control_box=Box(lower, upper, problem.p)))
        return replace(problem, phases=tuple(phases), _cache={})

    return problem.cached("unwound", build) if angles(problem) else problem


def unwrapped(problem: Problem, trajectory: Trajectory, p: Array) -> Trajectory:
    """The same solution without the whole turns, in the angles that have no bounds."""
    arcs = []
    for phase, arc in zip(problem.phases, trajectory.arcs, strict=True):
        free = [j for j in angles(problem) if np.isinf(phase.control_box.at(p))[:, j].all()]
        u, radau = arc.u.copy(), int(trajectory.scheme == "radau")
        for i, j, mirror in problem.cached("twin angles", lambda: _twins(problem)):
            if i in free and j in free:
                u[radau:, [i, j]] = _unflipped(u[radau:, [i, j]], mirror)
        steady = np.unwrap(u[radau:, free], axis=0)
        u[radau:, free] = steady - TURN * np.round(steady[0] / TURN)
        if radau:
            nodes = tableau("radau", int(arc.edge_rows[1])).nodes
            u[0, free] = lagrange_basis(nodes[1:], nodes[:1])[0] @ u[1 : len(nodes), free]
        arcs.append(replace(arc, u=u))
    return replace(trajectory, arcs=tuple(arcs))


def _twins(problem: Problem) -> list[tuple[int, int, float]]:
    """Pairs of angles that give each direction twice, like pitch and yaw: as (a, b) and (mirror - a, b +
    pi)."""
    pairs = list(itertools.permutations(angles(problem), 2))
    if not pairs:
        return []
    function, random = problem.stage_function(running(problem)), np.random.default_rng(0)
    t, x, u, w = (random.uniform(0.1, 0.9, symbol.numel()) for symbol in problem.stage_arguments[:-1])
    before, found = function(t, x, u, w, problem.defaults).full(), []
    for (i, j), mirror in itertools.product(pairs, (np.pi, 0.0)):
        twin = u.copy()
        twin[i], twin[j] = mirror - u[i], u[j] + np.pi
        if np.isclose(function(t, x, twin, w, problem.defaults).full(), before, rtol=1e-10, atol=0).all():
            found.append((i, j, mirror))
    return found


def _unflipped(pair: Array, mirror: float) -> Array:
    """Each row as the twin that is nearer to the row before."""
    twin = np.column_stack([mirror - pair[:, 0], pair[:, 1] + np.pi])
    flips = np.cos(twin[1:] - pair[:-1]).sum(axis=1) > np.cos(pair[1:] - pair[:-1]).sum(axis=1)
    return np.where((np.append(0, np.cumsum(flips)) % 2 == 1)[:, None], twin, pair)


def wound(problem: Problem, grid: Grid, trajectory: Trajectory, p: Array) -> tuple[Grid, Trajectory]:
    """A solution of the `unwound` problem, turned into the bounds, with a node wherever it has to jump."""
    arcs, fractions, parents = [], [], []
    for index, (phase, arc) in enumerate(zip(problem.phases, trajectory.arcs, strict=True)):
        (lower, upper), nodes = phase.control_box.at(p), grid.mesh.fractions[index]
        span = arc.t[-1] - arc.t[0]
        if grid.degrees is not None:
            nodes = np.union1d(nodes, _crossings(problem, trajectory, index, nodes, lower, upper))
        parents.append(np.searchsorted(grid.mesh.fractions[index], nodes[:-1], "right") - 1)
        fractions.append(nodes)
        arcs.append((arc.t[0], span, lower, upper))
    if grid.degrees is not None and grid.orders is not None:
        degrees, orders = (
            tuple(a[k] for a, k in zip(f, parents, strict=True)) for f in (grid.degrees, grid.orders)
        )
        grid = Grid(Mesh(tuple(fractions)), "radau", None, degrees, orders)
    turned = []
    for index, (begin, span, lower, upper) in enumerate(arcs):
        rows = grid.fractions(index)
        t, edges = begin + span * rows, grid.edges(index)
        x, u = trajectory.sample(index, t - (grid.scheme == "radau") * 1e-11 * span)
        for j in angles(problem):
            inside = u[:, j].copy()
            if grid.scheme == "radau":  # one turn for a whole interval, chosen at a point well inside it
                inside[1:] = np.repeat(u[(edges[:-1] + edges[1:]) // 2, j], np.diff(edges))
            u[:, j] -= TURN * _turns(inside, lower[j], upper[j])
        turned.append(Arc(t, x, u, edges if grid.collocated else None))
    return grid, replace(trajectory, arcs=tuple(turned))


def _turns(values: Array, lower: float, upper: float) -> Array:
    """The turns to take off; the same for all values, if that brings them within the bounds."""
    fewest, most = np.ceil((values - upper) / TURN - 1e-9), np.floor((values - lower) / TURN + 1e-9)
    if fewest.max() <= most.min():
        return np.full(len(values), np.clip(0, fewest.max(), most.min()))
    return np.clip(0, fewest, most)


def _crossings(
    problem: Problem, trajectory: Trajectory, phase: int, nodes: Array, lower: Array, upper: Array
) -> Array:
    arc, found = trajectory.arcs[phase], [np.zeros(0)]
    dense = np.interp(np.arange(200 * (len(nodes) - 1) + 1) / 200, np.arange(len(nodes)), nodes)
    u = trajectory.sample(phase, arc.t[0] + (arc.t[-1] - arc.t[0]) * dense)[1]
    for j in angles(problem):
        turns = _turns(u[:, j], lower[j], upper[j])
        k = np.flatnonzero(np.diff(turns))
        level = np.where(turns[k + 1] > turns[k], upper[j], lower[j]) + TURN * turns[k]
        found.append(dense[k] + np.diff(dense)[k] * np.clip((level - u[k, j]) / np.diff(u[:, j])[k], 0, 1))
    at = np.concatenate(found)
    return at[np.abs(at[:, None] - nodes).min(axis=1) > 1e-9]
