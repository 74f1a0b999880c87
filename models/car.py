"""Park a car at the origin, over a discounted infinite horizon. A cost in |u| makes it stop short.

    x' = speed cos(heading),  y' = speed sin(heading),  heading' = turn,  |speed|, |turn| <= 0.3
    minimise the integral of exp(-0.1 t) (||state||^2 / 2 + ||u||^2 + l1_weight ||u||_1)

Source: Kalise, Kröner and Kunisch, "Local minimization algorithms for dynamic programming equations",
Test 5. It gives no start and no cost.
"""

import math
from collections.abc import Sequence

import ocdsl as oc


def build(start: Sequence[float] = (1.5, 1.0, 0.5), l1_weight: float = 0.0, limit: float = 0.3) -> oc.Model:
    m = oc.Model("car", horizon=math.inf, discount=0.1)
    first, most = m.parameter("start", start), m.parameter("limit", limit)
    x, y, heading = (m.state(name, initial=first[i]) for i, name in enumerate(("x", "y", "heading")))
    speed, turn = (m.control(name, bounds=(-most, most)) for name in ("speed", "turn"))
    m.dynamics(x.dot == speed * oc.cos(heading), y.dot == speed * oc.sin(heading), heading.dot == turn)
    effort = speed**2 + turn**2 + m.parameter("l1_weight", l1_weight) * (abs(speed) + abs(turn))
    m.minimize(oc.integral((x**2 + y**2 + heading**2) / 2 + effort))
    return m
