"""Where the functions of time alone have jumps, kinks, pulses and ripples.

Sampling alone would miss a narrow feature, so the search starts from the graph. A jump or a kink lies where
its operand passes a level. A pulse lies where the operand of a nonlinear function vanishes or turns, and a
ripple turns where the operand of a sine passes a right angle. Those operands are far smoother.
"""

from __future__ import annotations

import math
from functools import cached_property

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import JUMPS, KINKS, SEAMS
from ocdsl.compiler.analysis.time_data import MARGIN, Levels, levels_of, running_terms
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import column, depends, is_lookup, symbols_used, walk
from ocdsl.limits import MAX_STEPS
from ocdsl.numerics.native.rows import RowFunction

TOLERANCE = 4 * MARGIN
"""Two breakpoints that are closer than this part of the horizon are one."""
_SAMPLES = 1021  # at which the operands are compared; a prime, so that round times lie between them
_BESIDE = 1e-11  # the distance from a switch at which its two sides are told apart
_SHORTEST = 100 * MARGIN  # an interval, which stops the grading at a singularity
_HEIGHT, _AREA = 0.05, 1e-3
"""An interval resolves a term if a parabola misses it by at most these parts of its range and its area."""
_MOST_NODES = 200_000  # that resolving may add; noise beyond that is left to the referee
_WAVES = {ca.OP_SIN, ca.OP_COS, ca.OP_TAN}
_PEAKED = {ca.OP_EXP, ca.OP_EXPM1, ca.OP_SQ, ca.OP_POW, ca.OP_CONSTPOW, ca.OP_TANH, ca.OP_ATAN, ca.OP_ERF}
_PEAKED |= {ca.OP_COSH, ca.OP_ASINH, ca.OP_SQRT, ca.OP_INV, ca.OP_DIV, ca.OP_ATAN2}
_SUMS = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_TWICE}


class _Operands:
    """Some operands with their levels, as one function of (t, w, p)."""

    def __init__(self, problem: Problem, levels: list[Levels], jumps: list[bool]) -> None:
        self.levels, self.jumps = levels, np.array(jumps, dtype=bool)
        self.function = _function(problem, column(each.argument for each in levels))


class _Graph:
    """What a phase has of time alone. With `fixed`, it leaves out what depends on the static unknowns."""

    def __init__(self, problem: Problem, phase: int, fixed: bool) -> None:
        terms, t = running_terms(problem, phase), problem.t
        others = column([problem.x, problem.u, *[problem.w] * fixed])
        mixed, timed = {each.element_hash() for each in ca.vertsplit(others)}, {t.element_hash()}
        depths: dict[int, int] = {}
        switches: dict[int, list[tuple[Levels, bool]]] = {}
        pieced: set[int] = set()
        marks: list[Levels] = []
        outermost = list(ca.vertsplit(ca.densify(terms)))
        for node in walk(terms):
            key, operands = node.element_hash(), [node.dep(i) for i in range(node.n_dep())]
            keys, operation = [each.element_hash() for each in operands], node.op()
            if not mixed.isdisjoint(keys):
                mixed.add(key)
                outermost += [each for each, k in zip(operands, keys, strict=True) if k in timed]
            elif not timed.isdisjoint(keys):
                timed.add(key)
                if operation in (*SEAMS, ca.OP_IF_ELSE_ZERO) or not pieced.isdisjoint(keys):
                    pieced.add(key)
                depths[key] = depth = max(depths.get(k, 0) for k in keys)
                if operation in JUMPS | KINKS | SEAMS and not node.is_call() and (levels := levels_of(node)):
                    depth -= operation == ca.OP_FLOOR and is_lookup(operands[0])  # it shares the search
                    switches.setdefault(depth, []).append(
                        (levels, operation in JUMPS and not is_lookup(node))
                    )
                    depths[key] += 1
                elif operation in _WAVES:
                    marks.append(Levels(operands[0], np.zeros(1), math.pi / 2))
                elif operation in _PEAKED and keys[-(operation == ca.OP_DIV)] in timed:
                    argument = operands[-(operation == ca.OP_DIV)]
                    marks += [
                        Levels(a, np.zeros(1)) for a in (argument, ca.densify(ca.jacobian(argument, t)))
                    ]
        self.switches = [
            _Operands(problem, *map(list, zip(*switches[d], strict=True))) for d in sorted(switches)
        ]
        self.marks = _Operands(problem, marks, [False] * len(marks)) if marks else None
        signals = _summands(outermost, timed, pieced)
        rates = ca.vertsplit(ca.densify(ca.jacobian(column(signals), t))) if signals else []
        moving = [(signal, rate) for signal, rate in zip(signals, rates, strict=True) if not rate.is_zero()]
        self.values = _function(problem, column(signal for signal, _ in moving))
        self.with_rates = _function(problem, column([*signals, *(rate for _, rate in moving)]))
        self.curved = bool(moving) and (bool(switches) or depends(column(rate for _, rate in moving), t))
        self.used = [symbols_used(column(signals), symbols) for symbols in (problem.w, problem.p)]
        self.last: tuple[object, Timeline] | None = None


def _function(problem: Problem, outputs: ca.SX) -> RowFunction:
    return RowFunction(ca.Function("of_time", [problem.t, problem.w, problem.p], [ca.densify(outputs)]))


def _summands(pending: list[ca.SX], timed: set[int], pieced: set[int]) -> list[ca.SX]:
    """The terms of sums, without their constant factors, so that a large one hides no small one."""
    found, seen = [], set()
    while pending:
        node = pending.pop()
        if (key := node.element_hash()) in timed and key not in seen:
            seen.add(key)
            operands = [node.dep(i) for i in range(node.n_dep())]
            moving = [each.element_hash() in timed for each in operands]
            scaled = (node.is_op(ca.OP_MUL) and not all(moving)) or (node.is_op(ca.OP_DIV) and not moving[1])
            # The two halves of a `where`, or the pieces of a table, only make sense together.
            whole = sum(each.element_hash() in pieced for each in operands) > 1
            if (scaled or node.op() in _SUMS) and not whole:
                pending += operands
            else:
                found.append(node)
    return found


class Timeline:
    """The features of one span of time. All places are fractions of it."""

    def __init__(self, graph: _Graph, start: float, end: float, w: Array, p: Array) -> None:
        self._graph, self._start, self._length, self._known = graph, start, end - start, (w, p)
        self._switches, jumps = np.zeros(0), []
        for operands in graph.switches:  # inner ones first, so that each operand is continuous in a cell
            places, columns = self._crossings(operands)
            self._switches = np.union1d(self._switches, places)
            jumps.append(places[operands.jumps[columns]])
        self._jumps = np.concatenate([np.zeros(0), *jumps])

    @cached_property
    def breakpoints(self) -> Array:
        """The jumps, and the other switches at which a term or its derivative jumps."""
        places = np.setdiff1d(self._switches, self._jumps)
        if len(places):
            terms = self._graph.with_rates
            before, after = (self._at(terms, places + side * _BESIDE) for side in (-1, 1))
            size = np.abs(self._at(terms, (np.arange(_SAMPLES) + 0.5) / _SAMPLES)).max(axis=0, initial=0)
            with np.errstate(invalid="ignore"):
                places = places[(np.abs(after - before) > 1e-4 * (size + np.abs(after))).any(axis=1)]
        places = np.union1d(places, self._jumps)
        places = places[(places > TOLERANCE) & (places < 1 - TOLERANCE)]
        firsts = np.flatnonzero(np.diff(places, prepend=-1) > TOLERANCE)
        places = (places[firsts] + places[np.append(firsts[1:], len(places))[: len(firsts)] - 1]) / 2
        # An index is rounded up a little, which puts its switch just before the round time that was meant.
        times = self._start + self._length * places
        tidy = (times.round(5 - math.ceil(math.log10(self._length))) - self._start) / self._length
        return np.where(np.abs(tidy - places) < MARGIN / 2, tidy, places)

    def resolved(self, nodes: Array) -> Array:
        """Rising nodes from 0 to 1, with intervals halved until they resolve every term."""
        if not self._graph.curved:
            return nodes
        marks, most = self._marks, len(nodes) + _MOST_NODES
        at_marks = self._at(self._graph.values, marks)
        while len(nodes) < most:
            widths, inner = np.diff(nodes), np.array([0, 0.5, 1, 0.21, 0.77])
            inset = np.minimum(2 * TOLERANCE, widths / 4)
            places = (nodes[:-1] + inset)[:, None] + (widths - 2 * inset)[:, None] * inner
            values = self._at(self._graph.values, places.ravel()).reshape(len(widths), len(inner), -1)
            home = np.clip(np.searchsorted(nodes, marks) - 1, 0, len(widths) - 1)
            within = (marks > places[home, 0]) & (marks < places[home, 2])
            cells = np.concatenate([np.repeat(np.arange(len(widths)), 2), home[within]])
            probes = np.concatenate([places[:, 3:].ravel(), marks[within]])
            probed = np.concatenate([values[:, 3:].reshape(-1, values.shape[2]), at_marks[within]])
            s = ((probes - places[cells, 0]) / (places[cells, 2] - places[cells, 0]))[:, None]
            a, b, c = np.moveaxis(values[cells, :3], 1, 0)
            with np.errstate(all="ignore"):
                gaps = np.abs(
                    probed - (a * (1 - s) * (1 - 2 * s) + 4 * b * s * (1 - s) + c * s * (2 * s - 1))
                )
                seen = np.nan_to_num(np.concatenate([probed, a, b, c]), posinf=0, neginf=0)
                middle = np.nan_to_num(values[:, 1], posinf=0, neginf=0)
                area = widths @ np.abs(middle - widths @ middle)
                allowed = np.minimum(_HEIGHT * np.ptp(seen, axis=0), _AREA * area / widths[cells, None])
                rough = np.isfinite(gaps) & (gaps > allowed + 1e-9 * np.abs(seen).max(axis=0))
            split = np.unique(cells[rough.any(axis=1) & (widths[cells] > _SHORTEST)])
            if not len(split):
                break
            nodes = np.insert(nodes, split + 1, nodes[split] + widths[split] / 2)
        return nodes

    @cached_property
    def stops(self) -> Array:
        """The times that an integrator must not step across."""
        nodes = self.resolved(np.concatenate([[0.0], self.breakpoints, [1.0]]))
        return self._start + self._length * nodes[1:-1]  # type: ignore[no-any-return]

    @cached_property
    def _marks(self) -> Array:
        """Where a narrow feature could lie."""
        marks = self._graph.marks
        return self._switches if marks is None else np.union1d(self._switches, self._crossings(marks)[0])

    def _at(self, function: RowFunction, places: Array) -> Array:
        return function((self._start + self._length * places)[:, None], *self._known)[0]

    def _crossings(self, operands: _Operands) -> tuple[Array, Array]:
        """The places at which operands pass their levels, and which operand does so at each."""
        nodes = np.union1d(np.linspace(0, 1, _SAMPLES + 1), self._switches)
        left, right = nodes[:-1].copy(), nodes[1:].copy()
        left[np.isin(left, self._switches)] += _BESIDE
        right[np.isin(right, self._switches)] -= _BESIDE
        left, right = left[left < right], right[left < right]
        ends, found = (self._at(operands.function, left), self._at(operands.function, right)), []
        for j, levels in enumerate(operands.levels):
            pieces = [
                np.floor(end[:, j] / levels.spacing)
                if levels.spacing
                else np.searchsorted(levels.breaks, end[:, j], "right") - 1
                for end in ends
            ]
            valid = np.isfinite(ends[0][:, j]) & np.isfinite(ends[1][:, j])
            counts = np.abs(np.where(valid, pieces[1], 0) - np.where(valid, pieces[0], 0))
            counts = counts.astype(int) * (counts.sum() <= MAX_STEPS)  # no mesh could follow more
            cells = np.repeat(np.arange(len(left)), counts)
            number = (
                np.minimum(*pieces)[cells] + 1 + np.arange(len(cells)) - (np.cumsum(counts) - counts)[cells]
            )
            level = levels.spacing * number if levels.spacing else levels.breaks[number]
            found.append([cells, np.full(len(cells), j), level])
        cells, columns, level = (np.concatenate(each) for each in zip(*found, strict=True))
        a, b = left[cells], right[cells]
        at_a, at_b = (end[cells, columns] - level for end in ends)
        places, todo = a.copy(), np.arange(len(a))
        for iteration in range(100):  # false position, which is exact for a line, alternates with bisection
            if not len(todo):
                break
            share = 0.5 if iteration % 2 else at_a[todo] / (at_a[todo] - at_b[todo])
            places[todo] = trial = a[todo] + share * (b[todo] - a[todo])
            times = (self._start + self._length * trial)[:, None]
            value = (
                np.concatenate(
                    [
                        rows[np.arange(len(rows)), columns[todo[first : first + len(rows)]]]
                        for first, (rows,) in operands.function.chunks(times, *self._known)
                    ]
                )
                - level[todo]
            )
            rate = np.abs((at_b[todo] - at_a[todo]) / (b[todo] - a[todo]))
            same = (value < 0) == (at_a[todo] < 0)
            a[todo[same]], at_a[todo[same]] = trial[same], value[same]
            b[todo[~same]], at_b[todo[~same]] = trial[~same], value[~same]
            todo = todo[(np.abs(value) > 1e-14 * rate) & (b[todo] - a[todo] > 1e-14)]
        return places, columns


def timeline(
    problem: Problem, phase: int, p: Array, w: Array | None = None, span: tuple[float, float] | None = None
) -> Timeline | None:
    """The features of a phase, or of a span of it; None if it can have none, or if its times are unknown."""
    this = problem.phases[phase]

    def build() -> _Graph | None:
        unknown = fixed and depends(ca.vertcat(this.start, this.duration), problem.w)
        if unknown or not depends(running_terms(problem, phase), problem.t):
            return None
        graph = _Graph(problem, phase, fixed)
        return graph if graph.switches or graph.curved else None

    fixed = w is None or not problem.nw
    graph = None if problem.discrete else problem.cached(("timeline", phase, fixed), build)
    if graph is None:
        return None
    w = np.zeros(problem.nw) if w is None else w
    start, end = span or problem.phase_times(w, p)[phase : phase + 2].tolist()
    if not start < end < math.inf:
        return None
    key, last = (start, end, w[graph.used[0]].tobytes(), p[graph.used[1]].tobytes()), graph.last
    if last is None or last[0] != key:
        last = graph.last = key, Timeline(graph, start, end, w.copy(), p.copy())
    return last[1]
