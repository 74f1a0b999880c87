"""Where functions of time alone switch, and reading them on one side of a switch."""

from __future__ import annotations

import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import column, depends, is_lookup, replace, rows_depending
from ocdsl.language.data import lookups

from .structure import JUMPS, SEAMS, find

_SAMPLES = 1001  # of a weight that varies in continuous time, to check its sign
MARGIN = 1e-8
"""How far to one side data are read, as a part of the horizon. It is above the 1e-9 by which an index is
rounded up, and below any step."""


@dataclass(frozen=True, eq=False)
class Levels:
    """A node switches where `argument` passes a multiple of `spacing`, or else one of `breaks`."""

    argument: ca.SX
    breaks: Array
    spacing: float = 0.0

    def below(self, value: ca.SX) -> ca.SX:
        """The highest level that is at most a value; the lowest level if there is none."""
        if self.spacing:
            return self.spacing * ca.floor(value / self.spacing)
        if len(self.breaks) == 1:
            return ca.SX(self.breaks[0])
        return lookups.read(self.breaks, lookups.search(self.breaks, value), np.array([-1]))


def levels_of(node: ca.SX) -> Levels | None:
    """Where a jump, a kink or a table's search switches. A look-up only follows its index, and has None."""
    operation, first, zero = node.op(), node.dep(0), np.zeros(1)
    if is_lookup(node):
        stored = lookups.stored(first.dep(0))
        return Levels(first.dep(0).dep(0), stored.array) if stored.offsets is None else None
    if operation in (ca.OP_FLOOR, ca.OP_CEIL):
        return levels_of(first) if is_lookup(first) else Levels(first, zero, 1.0)
    if operation in (ca.OP_FMOD, ca.OP_REMAINDER):
        return Levels(first / node.dep(1) + 0.5 * (operation == ca.OP_REMAINDER), zero, 1.0)
    if operation == ca.OP_COPYSIGN:
        return Levels(node.dep(1), zero)
    return Levels(first - node.dep(1) if node.n_dep() > 1 else first, zero)


def of_time(expression: ca.SX, operations: frozenset[int], t: ca.SX, *others: ca.SX) -> list[ca.SX]:
    """The nodes with these operations that contain the time, and none of the `others`."""
    nodes = find(expression, operations, t) if depends(expression, t) else []
    mixed = rows_depending(column(nodes), column(others))
    return [node for node, out in zip(nodes, mixed, strict=True) if not out]


def running_terms(problem: Problem, phase: int) -> ca.SX:
    this = problem.phases[phase]
    return column([this.dynamics, this.integrands, this.peaks, stack(this.path)[0]])


def sample_times(problem: Problem, p: Array) -> Array:
    """Where to check a function of time on a fixed horizon: each stage, or times closer than the data's."""
    if problem.stages:
        return np.arange(float(problem.stages))
    start, *_, end = problem.phase_times(np.zeros(problem.nw), p)
    count = max([_SAMPLES, *(2 * values.size + 1 for values in problem.data.values())])
    return np.linspace(start, end if np.isfinite(end) else start + _SAMPLES - 1, count)


def time_jumps(problem: Problem, phase: int) -> list[ca.SX]:
    """The nodes of a phase that jump with time, whatever the states and controls. Stages have none."""

    def build() -> list[ca.SX]:
        return of_time(running_terms(problem, phase), JUMPS, problem.t, problem.x, problem.u)

    return [] if problem.discrete else problem.cached(("time jumps", phase), build)


def has_sides(problem: Problem, phase: int) -> bool:
    """Whether the side from which a time is read can matter. It does for the `.dot` of a linear table too."""

    def build() -> bool:
        return bool(of_time(running_terms(problem, phase), JUMPS | SEAMS, problem.t, problem.x, problem.u))

    return not problem.discrete and problem.cached(("has sides", phase), build)


def moving_switches(problem: Problem, phase: int | None = None) -> list[ca.SX]:
    """The jumps in time, of one phase or of all, whose place in the mesh depends on the unknowns."""
    if phase is None:
        return [node for i in range(len(problem.phases)) for node in moving_switches(problem, i)]
    this, jumps = problem.phases[phase], time_jumps(problem, phase) if problem.nw else []
    if not jumps or depends(ca.vertcat(this.start, this.duration), problem.w):
        return jumps
    return [
        node for node, moves in zip(jumps, rows_depending(column(jumps), problem.w), strict=True) if moves
    ]


def switch_fractions(problem: Problem, phase: int, h: ca.SX) -> list[ca.SX]:
    """How far into the step from t the first jump in time lies, and the last if there can be several.

    With no jump in the step they are 1. A secant finds each, which is exact for a shift or a scaling of time.
    """
    found = [levels for node in time_jumps(problem, phase) if (levels := levels_of(node))]
    arguments = column(levels.argument for levels in found)
    # Both ends are a little early, so that a jump on a node belongs to the step after it despite rounding.
    early = margin_of(problem, problem.t + h) / 2
    ends = (ca.vertsplit(ca.substitute(arguments, problem.t, problem.t + d - early)) for d in (0, h))
    first, last = ca.SX(1), ca.SX(-1)
    for levels, a, b in zip(found, *ends, strict=True):
        level = levels.below(ca.fmax(a, b))
        crosses = (a < level) != (b < level)
        fraction = (level - a) / ca.if_else(crosses, b - a, 1) - early / h
        first = ca.if_else(crosses * (fraction < first), fraction, first)
        last = ca.if_else(crosses * (fraction >= last), fraction, last)
    several = len(found) > 1
    return [first, ca.if_else(last > -1, last, 1)] if several else [first]


def margin(t: ca.SX, start: ca.SX, length: ca.SX) -> ca.SX:
    """How far to one side of a time data are read, on a horizon with this start and length."""
    if length.is_constant() and float(length) < math.inf:
        return MARGIN * length
    return MARGIN * (t - start) + 1e-100


def margin_of(problem: Problem, t: ca.SX) -> ca.SX:
    return margin(t, problem.phases[0].start, sum((phase.duration for phase in problem.phases), ca.SX(0)))


def jumps_read_at(expression: ca.SX, t: ca.SX, time: ca.SX, *others: ca.SX) -> ca.SX:
    """An expression in which what switches with t, and with none of the `others`, does so at another time."""
    nodes = of_time(expression, JUMPS | SEAMS, t, *others)
    if not nodes:
        return expression
    return replace(expression, nodes, ca.vertsplit(ca.substitute(column(nodes), t, time)))


def one_sided(problem: Problem, expression: ca.SX, side: float | ca.SX) -> ca.SX:
    """An expression that reads data just before t if `side` is -1, and just after it if it is 1.

    What is smooth in time is still read at t itself.
    """
    if problem.discrete or ca.SX(side).is_zero():
        return expression
    t = problem.t
    return jumps_read_at(expression, t, t + side * margin_of(problem, t), problem.x, problem.u)
