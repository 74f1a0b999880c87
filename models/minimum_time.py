"""Bring a mass to rest at the origin as soon as possible: the textbook bang-bang problem.

    s' = v,  v' = u,  |u| <= 1,  minimise T  with  s(T) = v(T) = 0

The least time is v + 2 sqrt(s + v^2 / 2) where s > -v |v| / 2, and -v + 2 sqrt(-s + v^2 / 2) elsewhere.
From the default start, (1, 0), it is 2.
"""

from collections.abc import Sequence

import ocdsl as oc


def build(start: Sequence[float] = (1.0, 0.0)) -> oc.Model:
    m = oc.Model("minimum time", horizon=oc.free(3.0))
    first = m.parameter("start", start)
    s = m.state("s", initial=first[0], final=0)
    v = m.state("v", initial=first[1], final=0)
    u = m.control("u", bounds=(-1, 1))
    m.dynamics(s.dot == v, v.dot == u)
    m.minimize(m.horizon)
    return m
