"""Delays in the state and in the control, with a mixed constraint.

From Göllmann, Kern and Maurer, who give the optimum as 3.108122. Before the start x is 1 and u is 0, which
are the default histories.
"""

import ocdsl as oc


def build() -> oc.Model:
    m = oc.Model("delayed", horizon=6.0)
    x, u = m.state("x", initial=1), m.control("u")
    m.dynamics(x.dot == x.delay(1) * u.delay(2))
    m.subject_to(x + u >= 0.3, name="mixed")
    m.minimize(oc.integral(x**2 + u**2))
    return m
