"""Telling a `where` whose pieces join up, such as a Huber cost, from one that jumps."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import column, replace, walk

from .structure import structure
from .time_data import moving_switches

_TRIALS = 48  # random points on each switching surface, twelve at each of four scales
_MOST_TESTS = 64  # each comparison takes some milliseconds, so with more than this all count as jumps


def true_jumps(problem: Problem, p: Array) -> list[ca.SX]:
    """The jump nodes of the cost and the constraints, without the comparisons across which nothing jumps.

    The evidence is numerical: both sides are evaluated at seeded random points on the switching surface. A
    comparison that cannot be tried in this way counts as a jump.
    """
    found = structure(problem)
    jumps = found.boundary_jumps + found.running_jumps
    if jumps and (moving := moving_switches(problem)):  # an integral does not jump with the time of a switch
        at_nodes = column(part for phase in problem.phases for part in (phase.peaks, stack(phase.path)[0]))
        integrated = {n.element_hash() for n in moving} - {n.element_hash() for n in walk(at_nodes)}
        jumps = [node for node in jumps if node.element_hash() not in integrated]
    if not jumps or len(jumps) > _MOST_TESTS:
        return jumps

    def build() -> list[ca.SX]:
        terms = [problem.objective, stack(problem.constraints)[0]]
        for phase in problem.phases:
            terms += [phase.integrands, phase.peaks, stack(phase.path)[0]]
        return [node for node in jumps if not _continuous(problem, column(terms), node, p)]

    return problem.cached(("true jumps", p.tobytes()), build)


def _continuous(problem: Problem, terms: ca.SX, test: ca.SX, p: Array) -> bool:
    if test.op() not in (ca.OP_LT, ca.OP_LE):
        return False
    z = column([problem.t, problem.x, problem.u, *problem.boundary_arguments[:-1]])
    level = test.dep(0) - test.dep(1)
    surface = ca.Function("surface", [z, problem.p], [level, ca.densify(ca.gradient(level, z))])
    sides = ca.Function("sides", [z, problem.p], [replace(terms, [test], [ca.SX(side)]) for side in (0, 1)])

    def gap(point: Array) -> tuple[Array, Array]:
        """The difference between the two sides, and what rounding alone could make of it."""
        a, b = (side.full().ravel() for side in sides(point, p))
        return np.nan_to_num(a - b, posinf=0, neginf=0), 1e-8 * np.nan_to_num(np.abs(b))

    random, witnesses = np.random.default_rng(0), 0
    with np.errstate(all="ignore"):
        for trial in range(_TRIALS):
            point = random.normal(size=z.numel()) * 10.0 ** (trial % 4 - 1)
            for _ in range(40):  # Newton's method, on to the surface
                value, normal = (result.full().ravel() for result in surface(point, p))
                move = value * normal / (normal @ normal)
                point = point - move
                # All tolerances are relative to the point, whose units and origin are the user's.
                spread = 1e-14 * (np.abs(point) @ np.abs(normal)) + 1e-30 * np.linalg.norm(normal)
                if not abs(value[0]) > spread:
                    break
            if not (abs(value[0]) <= spread and np.isfinite(point).all()):
                continue
            aside = 1e-2 * (1 + np.abs(point).max()) * normal / np.linalg.norm(normal)
            (here, rounding), *beside = (gap(point + step) for step in (0, aside, -aside))
            blur = np.abs(gap(point + 4 * spread * normal / (normal @ normal))[0] - here)
            if (np.abs(here) > rounding + blur + 1e-10 * np.minimum(1, np.abs(beside[0][0]))).any():
                return False
            # The point is evidence only if the comparison matters near it, unmasked by other conditions.
            witnesses += all((np.abs(difference) > least).any() for difference, least in beside)
    return witnesses >= _TRIALS // 4
