"""A spring is pumped for a reward that counts its stretch in whole units.

    M x'' = -K x + u on [0, 60], from rest at x = 1, with 0 <= u <= 1
    minimise  M/2 v(T)^2 - K/2 floor(x(T))^2 + the mean of u

Source: Audet, Bouchet and Bourdin, "A derivative-free approach to optimal control problems with a
piecewise constant Mayer cost function", Les Cahiers du GERAD G-2021-63, section 4.1.

Best known, with 600 steps of RK4 and the left rectangle rule: -99.51410, at x(T) = 20. The next plateaus
give -89.83880 (at 19) and -89.81066 (at -19).
"""

import ocdsl as oc


def build(mass: float = 2.0, stiffness: float = 0.5, horizon: float = 60.0) -> oc.Model:
    m = oc.Model("oscillator", horizon=horizon)
    M = m.parameter("mass", mass)
    K = m.parameter("stiffness", stiffness)
    x = m.state("x", initial=1)
    v = m.state("v", initial=0)
    u = m.control("u", bounds=(0, 1))
    m.dynamics(x.dot == v, v.dot == (u - K * x) / M)
    m.minimize(M / 2 * v.final**2 - K / 2 * oc.floor(x.final) ** 2 + oc.integral(u) / horizon)
    return m
