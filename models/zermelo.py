"""Zermelo's boat: cross a sheared current to a target, past two obstacles, on the least fuel.

The boat chooses its speed and its heading. It must end in a square of half-side 0.1 around (1.5, 0).

Source: Bokanowski, Gammoudi and Zidani, "Optimistic planning algorithms for state-constrained optimal
control problems" (2022), Example 2. The paper gives no top speed; this model takes 2.5.

There are many local optima. With 10 steps of Heun's scheme, and the obstacles tested at the nodes:

============  ==========  =========
start         best known  published
============  ==========  =========
(-2.5, -1)    2.240733    2.28193
(-1.5, 1.5)   1.867437    1.95311
(-2, 0.5)     1.522471
============  ==========  =========

So few nodes let a path cut an obstacle's corner between two of them, which `Solution.check` reports.
"""

from __future__ import annotations

import math

import ocdsl as oc


def build(start: tuple[float, float] = (-2.5, -1.0), top_speed: float = 2.5) -> oc.Model:
    m = oc.Model("zermelo", horizon=1.0)
    origin = m.parameter("start", start)
    x = m.state("x", initial=origin[0])
    y = m.state("y", initial=origin[1])
    speed = m.control("speed", bounds=(0, m.parameter("top_speed", top_speed)))
    heading = m.control("heading", bounds=(0, 2 * math.pi))

    current = 2 - y**2 / 2
    m.dynamics(x.dot == speed * oc.cos(heading) + current, y.dot == speed * oc.sin(heading))
    m.subject_to(oc.maximum(abs(x + 0.5), abs(y - 0.5)) >= 0.4, name="square obstacle")
    m.subject_to(oc.maximum(abs(x + 1) - 0.2, abs(y + 1.5) - 1) >= 0, name="tall obstacle")
    m.subject_to(abs(x.final - 1.5) <= 0.1, abs(y.final) <= 0.1, name="target")
    m.minimize(oc.integral(speed))
    return m
