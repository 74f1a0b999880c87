"""A long horizon in which everything happens at the two ends.

    y' = -y**3 + u,  y(0) = 1,  y(T) = 1.5,  minimise the integral of y**2 + u**2

From Rao and Mease, as stated in Betts, "Practical Methods for Optimal Control and Estimation Using
Nonlinear Programming". With T = 10,000 the optimum is 6.724114. An even mesh cannot resolve it.
"""

import ocdsl as oc


def build(horizon: float = 10_000.0) -> oc.Model:
    m = oc.Model("hypersensitive", horizon=horizon)
    y = m.state("y", initial=m.parameter("start", 1.0), final=m.parameter("target", 1.5))
    u = m.control("u")
    m.dynamics(y.dot == -(y**3) + u)
    m.minimize(oc.integral(y**2 + u**2))
    return m
