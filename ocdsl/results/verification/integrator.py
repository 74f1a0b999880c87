"""The referee's own integrator: adaptive Dormand-Prince 5(4). It shares nothing with the schemes."""

from __future__ import annotations

import numpy as np

from ocdsl.arrays import Array
from ocdsl.numerics.native.calling import call
from ocdsl.numerics.native.jit import strict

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


@strict.allocating_kernel
def integrate(
    address: int,
    inputs: Array,
    times: Array,
    controls: Array,
    edges: Array,
    skip: int,
    starts: Array,
    y: Array,
    sizes: Array,
    samples: Array,
    discrete: bool,
    budget: int,
    smallest: float,
    stops: Array,
    margin: float,
    at_stops: Array,
) -> tuple[int, int]:
    """Advance y = (x, q) across the intervals between `edges`. Returns the outcome and the intervals done.

    The native function maps `inputs` = (t, x, u, w, p) to (x', q', the control that acts). On an interval
    the control is the polynomial through its rows from `skip` on, or its first row if `skip` is negative.
    If `starts` has rows, each interval starts from its own. ``samples[k, j]`` receives (t, x, u) at equally
    spaced times, both ends included. An interval may take `budget` steps beyond one a sample, and a step
    of `smallest` times the interval is accepted whatever its error. No step crosses one of the rising
    `stops`, and data are read at least `margin` away from those and from the ends of an interval.
    ``at_stops[i]`` receives a sample just before stop i, if that lies inside an interval.
    """
    n, nx, nu, parts = len(y), starts.shape[1], controls.shape[1], samples.shape[1] - 1
    rates, out, trial = np.zeros((7, n)), np.zeros(n + nu), np.zeros(n)
    h, stop = np.inf, 0
    for k in range(len(edges) - 1):
        first, last = edges[k], edges[k + 1]
        t, length = times[first], times[last] - times[first]
        begin, inside = t, min(max(margin, 1e-13 * (abs(t) + length)), length / 4)
        if len(starts):
            for i in range(nx):
                y[i] = starts[first, i]
        j, steps, opening, step, target, since, until = 0, 0, True, 0.0, t, t, t
        while j <= parts:
            if opening:
                while stop < len(stops) and stops[stop] <= t + 2 * inside:
                    stop += 1
                ahead = stop < len(stops) and stops[stop] < begin + length - 2 * inside
                since, until, steps = t, stops[stop] if ahead else np.inf, 0
            else:
                target = min(begin + length * j / parts, until)
                step = min(h, target - t)
            # The first rate of an interval is computed; after that it is the last one of the step before.
            for stage in range(0 if opening else 1, 1 if opening else 7):
                now = t + _C[stage] * step
                for i in range(n):
                    rise = 0.0
                    for m in range(stage):
                        rise += _A[stage, m] * rates[m, i]
                    trial[i] = y[i] + step * rise
                # Staying just inside keeps data that jump at a node or a stop on the right side.
                inputs[0] = (
                    now if discrete else min(max(now, since + inside), min(until, begin + length) - inside)
                )
                for i in range(nx):
                    inputs[1 + i] = trial[i]
                for i in range(nu):
                    inputs[1 + nx + i] = controls[first, i] if skip < 0 or length == 0 else 0.0
                if skip >= 0 and length > 0:
                    for a in range(first + skip, last + 1):
                        basis = 1.0
                        for b in range(first + skip, last + 1):
                            if b != a:
                                basis *= (now - times[b]) / (times[a] - times[b])
                        for i in range(nu):
                            inputs[1 + nx + i] += basis * controls[a, i]
                call(address, inputs, out)
                for i in range(n):
                    rates[stage, i] = out[i]
            if not opening:
                error = 0.0
                for i in range(n):
                    estimate = 0.0
                    for m in range(7):
                        estimate += _ERROR[m] * rates[m, i]
                    ratio = abs(step * estimate) / (RELATIVE_ERROR * (sizes[i] + abs(trial[i])))
                    error = max(error, ratio) if ratio < np.inf else np.inf
                steps += 1
                if error == np.inf and step <= 1e-14 * length:
                    return DIVERGED, k
                if steps > parts + budget:
                    return STIFF, k
                accepted = error <= 1 or (step <= smallest * length and error < np.inf)
                if not accepted or step == h:
                    h = max(smallest * length, step * min(5.0, max(0.2, 0.9 * (error + 1e-30) ** -0.2)))
                if not accepted:
                    continue
                t = target if step == target - t else t + step
                for i in range(n):
                    y[i], rates[0, i] = trial[i], rates[6, i]
                if t < target:
                    continue
            sampled = j == 0 if opening else t == begin + length * j / parts
            for _ in range((2 if discrete else 1) if sampled else 0):
                # The limits at the last sample are those of this interval, whose control it has.
                samples[k, j, 0] = t - inside if margin and j == parts else t
                for i in range(nx):
                    samples[k, j, 1 + i] = y[i]
                for i in range(nu):
                    samples[k, j, 1 + nx + i] = out[n + i]
                if discrete and j == 0:
                    t += 1
                    for i in range(n):
                        y[i] = out[i] if i < nx else y[i] + out[i]
                j += 1
            opening = t == until
            if opening:
                for i in range(1 + nx + nu):
                    at_stops[stop, i] = inputs[i] if i <= nx else out[n + i - 1 - nx]
    return DONE, len(edges) - 1
