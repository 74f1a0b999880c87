"""Stop a moving mass where it started, with the least energy and a limited force.

From Bauschke, Burachik and Kaya, "Constraint splitting and projection methods for optimal control of
double integrator" (2019). The optimum is 2.40331216 for a = 2.5, and 2 with no limit. Below
a = 1 + sqrt(2) there is no solution.
"""

import ocdsl as oc


def build(a: float = 2.5) -> oc.Model:
    m = oc.Model("double integrator", horizon=1.0)
    limit = m.parameter("a", a)
    s = m.state("s", initial=0, final=0)
    v = m.state("v", initial=1, final=0)
    u = m.control("u", bounds=(-limit, limit))
    m.dynamics(s.dot == v, v.dot == u)
    m.minimize(oc.integral(u**2 / 2))
    return m
