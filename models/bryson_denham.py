"""Turn a mass around with the least energy, without passing a wall.

From Bryson, Denham and Dreyfus (1963). With the wall at up to 1/6, the optimum is 4 / (9 * wall), which
is 4 by default.
"""

import ocdsl as oc


def build(wall: float = 1 / 9) -> oc.Model:
    m = oc.Model("Bryson-Denham", horizon=1.0)
    x = m.state("x", initial=0, final=0)
    v = m.state("v", initial=1, final=-1)
    u = m.control("u")
    m.dynamics(x.dot == v, v.dot == u)
    m.subject_to(x <= m.parameter("wall", wall), name="the wall")
    m.minimize(oc.integral(u**2) / 2)
    return m
