"""The local minimisers of Kalise, Kröner and Kunisch, on one sector of the controls.

Each solves, for a workspace s and into ``s.v``::

    minimise sum(a v^2 / 2 + c v)  over  low <= v <= high  and  ||v[in_ball]|| <= radius,   with a >= 0

A cost in |v| never gets this far: a sector does not cross zero, or else c has been soft-thresholded.
"""

import math
from typing import Any

from ocdsl.arrays import Array
from ocdsl.numerics.native.jit import fused

from .workspace import CHAMBOLLE_POCK, SEMISMOOTH_NEWTON, SPHERE_NEWTON


@fused.inner
def on_interval(a: float, c: float, low: float, high: float) -> float:
    """The closed form for one control."""
    if a > 0:
        return min(max(-c / a, low), high)
    return low if c > 0 else high if c < 0 else min(max(0.0, low), high)


@fused.inner
def on_box(s: Any, a: Array, c: Array) -> bool:
    """Minimise without the ball. True if the ball holds all the same."""
    square = 0.0
    for j in range(s.controls):
        s.v[j] = on_interval(a[j], c[j], s.low[j], s.high[j])
        if s.in_ball[j]:
            square += s.v[j] ** 2
    return square <= s.radius**2


@fused.inner
def semismooth_newton(s: Any, a: Array, c: Array, from_closed_form: bool) -> None:
    """Newton's method on the optimality system of the projection, the paper's Algorithm 3.

    The cost is separable, so the rows for v are solved exactly: v = clip(-c / (a + mu)). One semismooth
    equation is left, ||v|| = radius, in the ball's multiplier mu. With equal curvatures on an orthant
    its root is known, and a run that starts there ends at its first test.
    """
    if on_box(s, a, c):
        return
    radius, pull, flattest = s.radius, 0.0, math.inf
    for j in range(s.controls):
        if s.in_ball[j] and s.v[j] != 0:
            pull, flattest = pull + c[j] ** 2, min(flattest, a[j])
    multiplier = math.sqrt(pull) / radius
    if from_closed_form and multiplier > flattest:
        multiplier -= flattest
    below, above = 0.0, math.inf
    for _ in range(200):
        free, fixed, rate = 0.0, 0.0, 0.0
        for j in range(s.controls):
            if s.in_ball[j]:
                v = s.v[j] = on_interval(a[j] + multiplier, c[j], s.low[j], s.high[j])
                if s.low[j] < v < s.high[j]:
                    free, rate = free + v * v, rate + v * v / (a[j] + multiplier)
                else:
                    fixed += v * v
        excess = free + fixed - radius**2
        if abs(excess) <= 1e-13 * radius**2:
            return
        below, above = (multiplier, above) if excess > 0 else (below, multiplier)
        # 1 / ||v|| is nearly linear in mu. The bracket catches steps that a change of active set spoils.
        newton = multiplier + (math.sqrt(free / (radius**2 - fixed)) - 1) * free / rate
        fallback = 0.5 * (below + above) if above < math.inf else 4 * below
        multiplier = newton if below < newton < above else fallback
    for j in range(s.controls):  # the squares of c have left the range of a float, so stay feasible
        s.v[j] = on_interval(1.0, 0.0, s.low[j], s.high[j]) if s.in_ball[j] else s.v[j]


@fused.inner
def project(s: Any, point: Array) -> None:
    """The nearest point of the sector."""
    for j in range(s.controls):
        s.target[j], s.ones[j] = -point[j], 1.0
    semismooth_newton(s, s.ones, s.target, s.controls > 0)


@fused.inner
def _chambolle_pock(s: Any) -> None:
    """The primal-dual iteration of the paper's Algorithm 2, with sigma * tau = 1, from the origin."""
    least, most, pull = math.inf, 0.0, 0.0
    for j in range(s.controls):
        s.v[j], s.leading[j], s.dual[j] = 0.0, 0.0, s.c[j]
        if s.in_ball[j]:
            least, most, pull = min(least, s.a[j]), max(most, s.a[j]), max(pull, abs(s.c[j]) / s.radius)
    # The projection couples the ball's controls, so they share a step. A flat cost takes long ones.
    shared = math.sqrt(most * max(least, 1e-3 * most)) if most > 0 else 1e-4 * pull + 1e-300
    point, before = s.simplex[0], s.simplex[1]
    for _ in range(10_000):
        change = 0.0
        for j in range(s.controls):
            sigma = shared if s.in_ball[j] else max(s.a[j], 1e-4 * abs(s.c[j]) / s.scale[j], 1e-300)
            dual = (s.a[j] * (s.dual[j] + sigma * s.leading[j]) + sigma * s.c[j]) / (sigma + s.a[j])
            change = max(change, abs(dual - s.dual[j]) / (sigma * s.scale[j]))
            s.dual[j], before[j], point[j] = dual, s.v[j], s.v[j] - dual / sigma
        project(s, point)
        for j in range(s.controls):
            s.leading[j] = 2 * s.v[j] - before[j]
            change = max(change, abs(s.v[j] - before[j]) / s.scale[j])
        if not change > 1e-9:
            return


@fused.inner
def _sphere_newton(s: Any) -> None:
    """For a linear cost, whose minimum is a corner of the sector or lies on the sphere (Section 3.3).

    Controls that the sphere's minimum puts outside the sector are pegged to its side, a group at a time.
    """
    if on_box(s, s.a, s.c):
        return
    for j in range(s.controls):  # a control whose descent leads back to the origin stays at its corner
        s.pegged[j] = not s.in_ball[j] or s.v[j] * s.c[j] >= 0
    for _ in range(s.controls):
        room = s.radius**2
        for j in range(s.controls):
            room -= s.v[j] ** 2 if s.in_ball[j] and s.pegged[j] else 0.0
        _along_great_circle(s, math.sqrt(max(room, 0.0)))
        growth = 0.0
        for j in range(s.controls):
            growth += min(max(s.v[j], s.low[j]), s.high[j]) ** 2 - s.v[j] ** 2
        done = True
        for j in range(s.controls):
            clipped = min(max(s.v[j], s.low[j]), s.high[j])
            if clipped != s.v[j]:  # the side that is missed by more keeps its controls (Bitran and Hax)
                s.pegged[j] = (abs(clipped) > abs(s.v[j])) == (growth > 0)
                s.v[j], done = clipped, False
        if done:
            return


@fused.inner
def _along_great_circle(s: Any, radius: float) -> None:
    """Newton's method in the angle, over the controls that are not pegged, from their orthant's middle."""
    count = 0
    for j in range(s.controls):
        count += not s.pegged[j]
    for j in range(s.controls):
        if not s.pegged[j]:
            s.v[j] = -math.copysign(radius / math.sqrt(count), s.c[j])
    for _ in range(30 if count and radius > 0 else 0):
        second, first = 0.0, 0.0  # the cost's derivatives by the angle
        for j in range(s.controls):
            second -= 0.0 if s.pegged[j] else s.c[j] * s.v[j]
        for j in range(s.controls):
            s.dual[j] = 0.0 if s.pegged[j] else s.c[j] * radius + second * s.v[j] / radius
            first += s.dual[j] ** 2
        first = math.sqrt(first)
        if not first > 1e-10 * second:
            return
        # A turn by 2 atan(t / 2) has rational sines, and matches Newton's step t to second order.
        half = min(0.5 * first / second, 0.5)
        cosine, sine = (1 - half * half) / (1 + half * half), 2 * half / (1 + half * half)
        for j in range(s.controls):
            if not s.pegged[j]:
                s.v[j] = cosine * s.v[j] - sine * radius * s.dual[j] / first


@fused.inner
def solve_subproblem(s: Any) -> None:
    """Minimise with the workspace's minimiser."""
    curved = False
    for j in range(s.controls):
        curved = curved or (s.in_ball[j] != 0 and s.a[j] > 0)
    if s.minimizer == CHAMBOLLE_POCK:
        _chambolle_pock(s)
    elif s.minimizer == SPHERE_NEWTON and not curved:
        _sphere_newton(s)
    else:
        semismooth_newton(s, s.a, s.c, s.minimizer != SEMISMOOTH_NEWTON)
