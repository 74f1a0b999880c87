"""A problem with more variables than its model declares, for rewrites that need some of their own."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca

from ocdsl.arrays import Array
from ocdsl.compiler.problem import ADDED, Block, Box, Layout, Problem

__all__ = ["ADDED", "with_controls", "with_statics"]


def with_controls(problem: Problem, symbols: list[ca.SX], bounds: list[tuple[Array, Array]]) -> Problem:
    """More controls, just before the algebraic ones, with lower and upper bounds for each phase."""
    at, count = problem.nu - problem.nz, len(symbols)
    return replace(
        problem,
        controls=_layout(problem.controls, at, symbols),
        u=_inserted(problem.u, at, *symbols),
        phases=tuple(
            replace(phase, control_box=_box(phase.control_box, at, *box))
            for phase, box in zip(problem.phases, bounds, strict=True)
        ),
        points=tuple(replace(a, u=_inserted(a.u, at, ca.SX.sym("added", count))) for a in problem.points),
        control_values=(*problem.control_values[:at], *[None] * count, *problem.control_values[at:]),
        _cache={},
    )


def with_statics(problem: Problem, symbols: list[ca.SX], lower: Array, upper: Array) -> Problem:
    """More static unknowns, after the others."""
    return replace(
        problem,
        statics=_layout(problem.statics, problem.nw, symbols),
        w=_inserted(problem.w, problem.nw, *symbols),
        static_box=_box(problem.static_box, problem.nw, lower, upper),
        _cache={},
    )


def _inserted(column: ca.SX, at: int, *new: ca.SX) -> ca.SX:
    before, after = ca.vertsplit(ca.vec(column), [0, at, column.numel()])
    return ca.vertcat(before, *new, after)


def _box(box: Box, at: int, lower: Array, upper: Array) -> Box:
    return Box(_inserted(box.lower, at, *lower), _inserted(box.upper, at, *upper), box.p)


def _layout(layout: Layout, at: int, symbols: list[ca.SX]) -> Layout:
    added = [Block(f"{ADDED}{symbol.name()} #{at + i}", at + i, ()) for i, symbol in enumerate(symbols)]
    after = [replace(block, start=block.start + len(symbols)) for block in layout if block.start >= at]
    return Layout((*(block for block in layout if block.start < at), *added, *after))
