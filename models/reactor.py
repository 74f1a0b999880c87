"""A stirred-tank reactor whose control problem has two local optima.

The states are the deviations of the temperature and the concentration from a steady state, and the
control is the flow of coolant.

Source: Luus's continuous stirred-tank reactor, a standard test of global methods, with 0 <= u <= 5.

The global optimum is 0.133096. A local method that starts with little cooling finds 0.244434.
"""

from __future__ import annotations

import ocdsl as oc


def build(start: tuple[float, float] = (0.09, 0.09)) -> oc.Model:
    m = oc.Model("reactor", horizon=0.78)
    origin = m.parameter("start", start)
    x1 = m.state("x1", initial=origin[0])
    x2 = m.state("x2", initial=origin[1])
    u = m.control("u", bounds=(0, 5))

    reaction = (x2 + 0.5) * oc.exp(25 * x1 / (x1 + 2))
    m.dynamics(x1.dot == -(2 + u) * (x1 + 0.25) + reaction, x2.dot == 0.5 - x2 - reaction)
    m.minimize(oc.integral(x1**2 + x2**2 + 0.1 * u**2))
    return m
