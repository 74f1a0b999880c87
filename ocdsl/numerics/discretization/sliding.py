"""Dynamics that jump on a surface in the state space, as with dry friction, in Filippov's sense.

Each step of the dynamics becomes a share from 0 to 1. It is 0 where the surface's level is negative, 1 where
it is positive, and on the surface whatever keeps the state there.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import find
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import column, depends, rewrite
from ocdsl.numerics.native.rows import RowFunction

from .trajectory import Arc

ON_SURFACE = 1e-6  # of how much a level changes with the states' sizes
_STEPS = frozenset({ca.OP_SIGN, ca.OP_LT, ca.OP_LE})
_PROBES = 16  # random points, so that one is likely to be where other conditions do not mask a jump
_NEWTON_STEPS = 8  # onto a surface; and for the shares, which enter linearly but for products of two steps
_LOGIC = {
    ca.OP_IF_ELSE_ZERO: lambda a, b: a * b,
    ca.OP_AND: lambda a, b: a * b,
    ca.OP_OR: lambda a, b: a + b - a * b,
    ca.OP_NOT: lambda a: 1 - a,
}


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The `levels` of (t, x, w, p) that are zero on the surfaces, and the `dynamics` in their `shares`."""

    levels: ca.SX
    shares: ca.SX
    dynamics: ca.SX
    rates: ca.SX
    """Of the levels, along those dynamics."""


def surfaces(problem: Problem, phase: int) -> Surfaces | None:
    """None if the dynamics of a continuous-time phase do not jump with the state."""
    return (
        None if problem.discrete else problem.cached(("surfaces", phase), lambda: _surfaces(problem, phase))
    )


def _surfaces(problem: Problem, phase: int) -> Surfaces | None:
    dynamics, random = problem.phases[phase].dynamics, np.random.default_rng(0)
    nodes = [node for node in find(dynamics, _STEPS, problem.x) if not depends(node, problem.u)]
    if not nodes:
        return None
    levels = column(a.dep(0) if a.is_op(ca.OP_SIGN) else a.dep(1) - a.dep(0) for a in nodes)
    t, x, u, w = (random.uniform(0.1, 1, (_PROBES, a.numel())) for a in problem.stage_arguments[:-1])
    gauge = RowFunction(problem.stage_function(levels, ca.vec(ca.jacobian(levels, problem.x).T)))
    values = gauge(t, x, u, w, problem.defaults)[0]
    # The same surface may be written twice, as in v > 0 and v < 0.
    ratios = values[:, :, None] / values[:, None, :]
    owner = (np.ptp(ratios, axis=0) <= 1e-9 * np.abs(ratios[0])).argmax(axis=1)
    shares = ca.SX.sym("share", len(nodes))

    def shared(jumping: list[int]) -> ca.SX:
        blends: dict[int, ca.SX] = {}
        for i in (i for i in range(len(nodes)) if owner[i] in jumping):
            share = shares[int(owner[i])] if ratios[0, i, owner[i]] > 0 else 1 - shares[int(owner[i])]
            blends[nodes[i].element_hash()] = 2 * share - 1 if nodes[i].is_op(ca.OP_SIGN) else share

        def blend(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
            if node.op() in _LOGIC and any(
                depends(a, shares) for a in operands[: 1 + (node.op() != ca.OP_IF_ELSE_ZERO)]
            ):
                return _LOGIC[node.op()](*operands)  # type: ignore[no-any-return,operator]
            return blends.get(node.element_hash())

        return rewrite(dynamics, blend)

    def jumps(j: int) -> bool:
        near = x.copy()
        for _ in range(_NEWTON_STEPS):
            level, normals = gauge(t, near, u, w, problem.defaults)
            normal = normals.reshape(_PROBES, len(nodes), -1)[:, j]
            near -= normal * (level[:, j] / (normal**2).sum(axis=1))[:, None]
        sides = problem.stage_function(
            *(ca.substitute(shared([j]), shares[j], ca.SX(side)) for side in (0, 1))
        )
        below, above = RowFunction(sides)(t, near, u, w, problem.defaults)
        return bool((np.abs(above - below) > 1e-7 * np.abs(above + below) + 1e-12).any())

    with np.errstate(all="ignore"):
        jumping = [j for j in np.unique(owner).tolist() if jumps(j)]
    if not jumping:
        return None
    dynamics, levels = shared(jumping), levels[jumping]
    rates = ca.jacobian(levels, ca.vertcat(problem.t, problem.x)) @ ca.vertcat(1, dynamics)
    return Surfaces(levels, shares[jumping], dynamics, rates)


def gauged(problem: Problem, phase: int, arc: Arc, w: Array, p: Array, sizes: Array) -> tuple[Array, Array]:
    """The levels at an arc's rows, and how much each changes when the states change by their `sizes`."""
    found = surfaces(problem, phase)
    assert found is not None
    slopes = ca.vec(ca.jacobian(found.levels, problem.x).T)
    function = problem.cached(
        ("levels", phase), lambda: RowFunction(problem.stage_function(found.levels, slopes))
    )
    levels, normals = function(arc.t[:, None], arc.x, arc.u, w, p)
    return levels, np.nanmax(np.abs(normals.reshape(len(levels), -1, problem.nx)) @ sizes, axis=0)


def sliding_slopes(problem: Problem, phase: int, arc: Arc, w: Array, p: Array, slopes: Array) -> Array:
    """The rates at an arc's rows, with Filippov's on the intervals that lie on a surface throughout."""
    if (found := surfaces(problem, phase)) is None:
        return slopes
    levels, reach = gauged(problem, phase, arc, w, p, np.abs(arc.x).max(axis=0))
    close, edges = np.abs(levels) <= ON_SURFACE * reach, arc.edge_rows
    whole = np.logical_and.reduceat(close, edges[:-1]) & close[edges[1:]]
    sliding = np.repeat(whole, np.diff(edges), axis=0)
    sliding = np.vstack([sliding[:1], sliding])
    if not (rows := np.flatnonzero(sliding.any(axis=1))).size:
        return slopes
    outputs = found.dynamics, found.rates, ca.vec(ca.jacobian(found.rates, found.shares).T)
    field = RowFunction(
        ca.Function("field", [*problem.stage_arguments, found.shares], [ca.densify(a) for a in outputs])
    )
    free, count = sliding[rows], levels.shape[1]
    shares = np.where(free, 0.5, levels[rows] > 0)
    for _ in range(_NEWTON_STEPS):
        rates, drift, pull = field(arc.t[rows, None], arc.x[rows], arc.u[rows], w, p, shares)
        pull = np.nan_to_num(pull.reshape(-1, count, count)) * free[:, :, None] * free[:, None, :]
        shares = np.clip(shares - np.einsum("kij,kj->ki", np.linalg.pinv(pull), drift), 0, 1)
    slopes = slopes.copy()
    slopes[rows] = rates
    return slopes
