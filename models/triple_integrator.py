"""Regulate a chain of three integrators with two bounded controls, over a discounted infinite horizon.

    x' = (x[1], x[2] + u[0], u[1]),  |u| <= 0.3,  minimise the integral of exp(-0.1 t) (||x||^2 / 2 + ||u||^2)

Source: Kalise, Kröner and Kunisch, "Local minimization algorithms for dynamic programming equations",
Test 3. It gives no start and no cost. Near the origin, where no bound binds, the value is that of the
linear-quadratic regulator.
"""

import math
from collections.abc import Sequence

import ocdsl as oc


def build(start: Sequence[float] = (0.5, 0.2, -0.2), limit: float = 0.3) -> oc.Model:
    m = oc.Model("triple integrator", horizon=math.inf, discount=0.1)
    x = m.state("x", size=3, initial=m.parameter("start", start))
    most = m.parameter("limit", limit)
    u = m.control("u", size=2, bounds=(-most, most))
    m.dynamics(x.dot == oc.vector(x[1], x[2] + u[0], u[1]))
    m.minimize(oc.integral(oc.sum(x**2) / 2 + oc.sum(u**2)))
    return m
