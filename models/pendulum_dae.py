"""A pendulum in Cartesian coordinates, as a DAE of index 1: bring it to rest on the vertical.

The algebraic variable z is half the rod's tension. From Betts, "Practical Methods for Optimal Control
and Estimation Using Nonlinear Programming". The optimum is 12.873885; a local one lies at 14.94185.

Betts's bounds on z keep the pendulum from standing upright. With ``tension=None`` it can end at the top,
which is cheaper: there are optima at 6.46705 and 5.69680.
"""

import ocdsl as oc

GRAVITY = 9.81


def build(horizon: float = 3.0, tension: tuple[float, float] | None = (-1, 15)) -> oc.Model:
    m = oc.Model("pendulum", horizon=horizon)
    y1, y2 = m.state("y1", initial=1, final=0), m.state("y2", initial=0)
    y3, y4 = m.state("y3", initial=0, final=0), m.state("y4", initial=0)
    u, z = m.control("u"), m.algebraic("z", bounds=tension)
    m.dynamics(
        y1.dot == y3,
        y2.dot == y4,
        y3.dot == -2 * z * y1 + u * y2,
        y4.dot == -GRAVITY - 2 * z * y2 - u * y1,
        y3**2 + y4**2 - 2 * z - GRAVITY * y2 == 0,
    )
    m.minimize(oc.integral(u**2))
    return m
