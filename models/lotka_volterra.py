"""Predators are culled, as little as possible, to bring them and their prey near their equilibrium.

    x' = x (y - 1 - u),  y' = y (1 - x)  on [0, 60], from (2.25, 4.25), with 0 <= u <= 1/4
    minimise  floor(2 |(x, y)(T) - (1, 1)|) + the mean of u

Source: Audet, Bouchet and Bourdin, Les Cahiers du GERAD G-2021-63, section 4.4. The paper leaves out the
weights of the distance; the factor 2 is ours. Left alone, the populations end at (0.0497, 1.7468).

Best known, with 600 steps of RK4 and the left rectangle rule: 0.017321, with the floor at 0. That
plateau has several local optima, such as 0.017821 and 0.018409.
"""

import ocdsl as oc


def build(start: tuple[float, float] = (2.25, 4.25), horizon: float = 60.0) -> oc.Model:
    m = oc.Model("Lotka-Volterra", horizon=horizon)
    x0 = m.parameter("start", start)
    x = m.state("x", initial=x0[0])
    y = m.state("y", initial=x0[1])
    u = m.control("u", bounds=(0, 0.25))
    m.dynamics(x.dot == x * (y - 1 - u), y.dot == y * (1 - x))
    m.minimize(oc.floor(2 * oc.norm(oc.vector(x.final - 1, y.final - 1))) + oc.integral(u) / horizon)
    return m
