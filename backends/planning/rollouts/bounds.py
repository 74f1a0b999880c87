"""A box around the controls, however the model bounds them."""

import math
from collections.abc import Sequence

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.intervals import Unbounded, enclose
from ocdsl.compiler.analysis.structure import Ball, structure
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import depends, symbols_used
from ocdsl.compiler.tape import Tape
from ocdsl.numerics.initialization.reach import control_balls

HUGE = 1e30
"""Stands for infinity where a constraint is searched for a bound."""
MOST_INTEGERS = 1_000_000
"""The values of an integer are listed as a finite set's are, in 8 MB at most."""
MAX_SEARCHED = 12
"""The most controls for which that is done; it has to be quick."""


def phase_balls(problem: Problem, phase: int) -> list[Ball]:
    """The balls that hold the controls in one phase."""
    residuals = [c.residual for c in problem.phases[phase].path if c.residual.numel() == 1]
    return [
        ball
        for ball in structure(problem).balls
        if any(ca.is_equal(ball.constraint.residual, residual, 8) for residual in residuals)
    ]


def control_bounds(problem: Problem, phase: int, p: Array) -> tuple[Array, Array]:
    """The smallest box known to hold the controls, from their bounds, balls, finite sets and constraints."""
    lower, upper = problem.phases[phase].control_box.at(p)
    held = phase_balls(problem, phase)
    for ball, (inside, centre, radius) in zip(
        structure(problem).balls, control_balls(problem, p), strict=True
    ):
        if ball in held:
            lower[inside] = np.fmax(lower[inside], centre - radius)
            upper[inside] = np.fmin(upper[inside], centre + radius)
    box = np.column_stack(_within_sets(lower, upper, problem.control_values))
    if np.isinf(box).any() and problem.nu <= MAX_SEARCHED:
        tape, read = problem.cached(
            ("control constraints", phase), lambda: _control_constraints(problem, phase)
        )
        key = ("control box", phase, box.tobytes(), p[read].tobytes())
        box = problem.cached(key, lambda: _close_sides(tape, box, p[read])).copy()
    return box[:, 0], box[:, 1]


def static_bounds(problem: Problem, p: Array) -> tuple[Array, Array]:
    return _within_sets(*problem.static_box.at(p), problem.static_values)


def _within_sets(lower: Array, upper: Array, sets: Sequence[Array | None]) -> tuple[Array, Array]:
    for i, values in enumerate(sets):
        if values is not None:
            lower[i], upper[i] = max(lower[i], values[0]), min(upper[i], values[-1])
    return lower, upper


def too_many_integers(problem: Problem, p: Array) -> list[str]:
    """A reason for each integer whose own bounds hold more values than a tree lists."""
    groups = [(problem.statics, problem.integer_statics, static_bounds(problem, p))]
    for phase in range(len(problem.phases) if problem.integer_controls.any() else 0):
        groups.append((problem.controls, problem.integer_controls, control_bounds(problem, phase, p)))
    return [
        f"the integer {layout.labels[i]} has over {MOST_INTEGERS:,} values: narrow its bounds"
        for layout, whole, (lower, upper) in groups
        for i in np.flatnonzero(whole)
        if MOST_INTEGERS < upper[i] - lower[i] < np.inf
    ]


def _control_constraints(problem: Problem, phase: int) -> tuple[Tape, Array]:
    """The path constraints on the controls alone, as a tape of u and of the parameters that they read."""
    path = problem.phases[phase].path
    residual = stack([c for c in path if not depends(c.residual, problem.t, problem.x, problem.w)])[0]
    read = np.flatnonzero(symbols_used(residual, problem.p))
    arguments = [problem.u, *(problem.p[i] for i in read.tolist())]
    return Tape.of(ca.Function("limits", arguments, [ca.densify(residual)])), read


def _close_sides(tape: Tape, box: Array, p: Array) -> Array:
    """Close each open side beyond which some constraint, such as ``abs(u) <= 1``, surely fails."""
    box = np.concatenate([box, np.column_stack([p, p])])

    def fails_beyond(i: int, side: int, value: float) -> bool:
        part = box.clip(-HUGE, HUGE)
        part[i, 1 - side] = value
        try:
            return bool((enclose(tape, part, np.zeros((len(part), 2, 0)))[0][:, 0] > 0).any())
        except Unbounded:
            return False

    for i, side in np.argwhere(np.isinf(box[: len(box) - len(p)])).tolist():
        # Halving in asinh reaches the last digit of a bound of any size.
        inner, outer = np.arcsinh(box[i].clip(-HUGE, HUGE)[[1 - side, side]]).tolist()
        if fails_beyond(i, side, math.sinh(outer) / 2):
            for _ in range(64):
                middle = (inner + outer) / 2
                inner, outer = (
                    (inner, middle) if fails_beyond(i, side, math.sinh(middle)) else (middle, outer)
                )
            box[i, side] = math.sinh(outer)
    return box[: len(box) - len(p)]


def unbounded(problem: Problem, p: Array) -> list[str]:
    """A reason for each unknown that lacks a bound, since the paper's tree splits a bounded set."""
    groups = [
        (problem.controls, control_bounds(problem, phase, p), "the control {!r}", "bounds=(low, high)")
        for phase in range(len(problem.phases))
    ]
    groups.append((problem.statics, static_bounds(problem, p), "the unknown {!r}", "bounds=(low, high)"))
    groups.append((problem.states, problem.initial.at(p), "the start of {!r}", "initial=, or bounds"))
    reasons = [
        f"{what.format(block.name)} is unbounded, and pure=True adds no box for the tree: give it {remedy}"
        for layout, (lower, upper), what, remedy in groups
        for block in layout
        if not np.isfinite(upper[block.slice] - lower[block.slice]).all()
        and not (layout is problem.controls and block.start >= problem.nu - problem.nz)
    ]
    return list(dict.fromkeys(reasons))
