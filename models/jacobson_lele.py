"""A linear-quadratic problem with a state constraint that moves with time.

    x1' = x2,  x2' = -x2 + u  on [0, 1],  from (0, -1)
    x2 <= 8 (t - 1/2)^2 - 1/2
    minimise the integral of x1^2 + x2^2 + 0.005 u^2

Source: Jacobson and Lele, "A transformation technique for optimal control problems with a state variable
inequality constraint", IEEE Transactions on Automatic Control 14 (1969).

Optimum (computed): 0.1698205. The constraint is active on one arc around t = 1/2.
"""

import ocdsl as oc


def build(weight: float = 0.005) -> oc.Model:
    m = oc.Model("jacobson_lele", horizon=1.0)
    r = m.parameter("weight", weight)
    x1 = m.state("x1", initial=0)
    x2 = m.state("x2", initial=-1)
    u = m.control("u")
    m.dynamics(x1.dot == x2, x2.dot == -x2 + u)
    m.subject_to(x2 <= 8 * (m.t - 0.5) ** 2 - 0.5, name="ceiling")
    m.minimize(oc.integral(x1**2 + x2**2 + r * u**2))
    return m
