"""The referee's own integrator: adaptive Dormand-Prince 5(4). It shares nothing with the schemes.

The kernels go through `translator`, so that checking an answer neither loads Numba nor waits for it.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.native.translator import call, translate
from ocdsl.numerics.native.workspace import Indices, Layout, Size, Vector, Workspace

RELATIVE_ERROR = 1e-10  # far below every tolerance that the referee applies
DONE, STIFF, DIVERGED = 0, 1, 2

_C = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_A = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


class Integration(Workspace):
    """The advance of y = (x, q) across some intervals. Matrices are flat, row after row."""

    function: Size
    """The address of the native code that maps `inputs` = (t, x, u, w, p) to (x', q', the acting u)."""
    n: Size
    nx: Size
    nu: Size
    intervals: Size
    parts: Size
    skip: Size
    """A control is the polynomial through its interval's rows from this on; if negative, the first row."""
    discrete: Size
    restart: Size
    """Whether each interval starts from its own row of `starts`."""
    budget: Size
    """The steps that an interval may take, beyond one a sample."""
    stop_count: Size
    smallest: float
    """A step of this part of its interval is accepted whatever its error."""
    margin: float
    """Data are read at least this far from a stop, and from the ends of an interval."""
    done: int
    inputs: Vector
    times: Vector
    controls: Vector
    edges: Indices
    starts: Vector
    y: Vector
    sizes: Vector
    stops: Vector
    """Rising times that no step crosses."""
    samples: Vector
    """For each interval, (t, x, u) at `parts` + 1 equally spaced times, both ends included."""
    at_stops: Vector
    """The same just before each stop that lies inside an interval."""
    nodes: Vector
    weights: Vector
    error_weights: Vector
    rates: Vector
    out: Vector
    trial: Vector


def integrate(arrays: dict[str, Array], **numbers: float) -> tuple[int, Integration]:
    """The outcome and the finished workspace, from its numbers, and its arrays from `inputs` to `stops`."""
    n, width, stops = len(arrays["y"]), int(1 + numbers["nx"] + numbers["nu"]), len(arrays["stops"])
    intervals = len(arrays["edges"]) - 1
    arrays = arrays | {"nodes": _C, "weights": _A, "error_weights": _ERROR}
    lengths = {name: array.size for name, array in arrays.items()}
    lengths |= {"samples": intervals * int(numbers["parts"] + 1) * width, "at_stops": stops * width}
    run = Integration(Layout(Integration, 1, lengths | {"rates": 7 * n, "out": n + width, "trial": n}))
    for name, array in arrays.items():
        getattr(run, name)[:] = array.ravel()
    for name, number in (numbers | {"n": n, "intervals": intervals, "stop_count": stops}).items():
        setattr(run, name, number)
    run.at_stops[:] = math.nan
    return _kernels().advance(run.address), run


@cache
def _kernels() -> Any:
    return translate([advance], Integration, 1)


def advance(r: Integration) -> int:
    h, stop = math.inf, 0
    for k in range(r.intervals):
        r.done = k
        t, end = r.times[r.edges[k]], r.times[r.edges[k + 1]]
        begin, length, row, j = t, end - t, k * (r.parts + 1), 1
        inside = min(max(r.margin, 1e-13 * (abs(t) + length)), length / 4)
        for i in range(r.nx * r.restart):
            r.y[i] = r.starts[r.edges[k] * r.nx + i]
        if r.discrete == 1:
            _stage(r, k, 0, t, 0.0, t, t)
            _record(r, r.samples, row, t)
            for i in range(r.n):
                r.y[i] = r.out[i] if i < r.nx else r.y[i] + r.out[i]
            _record(r, r.samples, row + 1, t + 1)
            continue
        while j <= r.parts:  # each round runs to the next stop, or to the end
            while stop < r.stop_count and r.stops[stop] <= t + 2 * inside:
                stop += 1
            until = r.stops[stop] if stop < r.stop_count and r.stops[stop] < end - 2 * inside else math.inf
            # Staying just inside keeps data that jump at a node or a stop on the right side.
            earliest, latest, steps = t + inside, min(until, end) - inside, 0
            _stage(r, k, 0, t, 0.0, earliest, latest)
            if t == begin:
                _record(r, r.samples, row, t)
            while t < until and j <= r.parts:
                sample = begin + length * j / r.parts
                target = min(sample, until)
                step = min(h, target - t)
                for stage in range(1, 7):
                    _stage(r, k, stage, t, step, earliest, latest)
                error, steps = _error(r, step), steps + 1
                if error == math.inf and step <= 1e-14 * length:
                    return DIVERGED
                if steps > r.parts + r.budget:
                    return STIFF
                accepted = error <= 1 or (step <= r.smallest * length and error < math.inf)
                if not accepted or step == h:
                    eighth = math.sqrt(math.sqrt(math.sqrt(error + 1e-30)))  # 1/8 + 1/16 stands for 1/5
                    h = max(r.smallest * length, step * min(5.0, max(0.2, 0.9 / eighth / math.sqrt(eighth))))
                if accepted:
                    t = target if step == target - t else min(t + step, target)
                    for i in range(r.n):
                        r.y[i], r.rates[i] = r.trial[i], r.rates[6 * r.n + i]
                    if t == sample:
                        # The limits at the last sample are those of this interval, whose control it has.
                        _record(r, r.samples, row + j, latest if r.margin > 0 and j == r.parts else t)
                        j += 1
            if t == until:
                _record(r, r.at_stops, stop, latest)
    r.done = r.intervals
    return DONE


def _stage(r: Integration, k: int, stage: int, t: float, step: float, earliest: float, latest: float) -> None:
    """The rates at one stage of a step in interval k."""
    first, last, now = r.edges[k], r.edges[k + 1], t + r.nodes[stage] * step
    for i in range(r.n):
        rise = 0.0
        for m in range(stage):
            rise += r.weights[6 * stage + m] * r.rates[m * r.n + i]
        r.trial[i] = r.y[i] + step * rise
    r.inputs[0] = min(max(now, earliest), latest)
    for i in range(r.nx):
        r.inputs[1 + i] = r.trial[i]
    held = r.skip < 0 or r.times[first] == r.times[last]
    for i in range(r.nu):
        r.inputs[1 + r.nx + i] = r.controls[first * r.nu + i] if held else 0.0
    for a in range(last + 1 if held else first + r.skip, last + 1):
        basis = 1.0
        for b in range(first + r.skip, last + 1):
            if b != a:
                basis *= (now - r.times[b]) / (r.times[a] - r.times[b])
        for i in range(r.nu):
            r.inputs[1 + r.nx + i] += basis * r.controls[a * r.nu + i]
    call(r.function, r.inputs, r.out)
    for i in range(r.n):
        r.rates[stage * r.n + i] = r.out[i]


def _error(r: Integration, step: float) -> float:
    """The step's error as a multiple of what is allowed; infinite if it is not a number."""
    error = 0.0
    for i in range(r.n):
        estimate = 0.0
        for m in range(7):
            estimate += r.error_weights[m] * r.rates[m * r.n + i]
        ratio = abs(step * estimate) / (RELATIVE_ERROR * (r.sizes[i] + abs(r.trial[i])))
        error = max(error, ratio) if ratio < math.inf else math.inf
    return error


def _record(r: Integration, rows: Vector, row: int, t: float) -> None:
    start = row * (1 + r.nx + r.nu)
    rows[start] = t
    for i in range(r.nx):
        rows[start + 1 + i] = r.y[i]
    for i in range(r.nu):
        rows[start + 1 + r.nx + i] = r.out[r.n + i]
