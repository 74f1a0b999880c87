"""Steer a point to the origin at bounded speed, over a discounted infinite horizon.

    x' = u,  ||u|| <= 1,  minimise the integral of exp(-0.1 t) (||x||^2 / 2 + ||u||^2 + l1_weight ||u||_1)

Source: Kalise, Kröner and Kunisch, "Local minimization algorithms for dynamic programming equations",
Tests 1, 2 and 4. A positive `l1_weight` makes the control sparse, and `fast_lane` doubles the speed where
the second coordinate is above 0.5.

With neither, the value is 0.65887234 r^2 up to r = ||x|| = 1.51774; it is 2.65152535 at r = 2 and
6.38414238 at r = 3. The default start has r = 1.
"""

import math
from collections.abc import Sequence

import ocdsl as oc

STARTS = {2: (0.8, 0.6), 3: (0.64, 0.6, 0.48)}


def build(
    dimensions: int = 2, l1_weight: float = 0.0, fast_lane: bool = False, start: Sequence[float] | None = None
) -> oc.Model:
    if start is None:
        start = STARTS.get(dimensions) or [dimensions**-0.5] * dimensions
    m = oc.Model("eikonal", horizon=math.inf, discount=0.1)
    x = m.state("x", size=dimensions, initial=m.parameter("start", start))
    u = m.control("u", size=dimensions)
    sparsity = m.parameter("l1_weight", l1_weight)
    m.dynamics(x.dot == (oc.where(x[1] > 0.5, 2, 1) * u if fast_lane else u))
    m.subject_to(oc.norm(u) <= 1, name="speed")
    m.minimize(oc.integral(oc.sum(x**2) / 2 + oc.sum(u**2) + sparsity * oc.norm(u, 1)))
    return m
