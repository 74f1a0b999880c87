"""Lotka-Volterra fishing: switch a fleet on and off, to bring prey and predators to a steady state.

From Sager's mintOC library. With the switch relaxed to [0, 1] the optimum is 1.34408. A control that is
0 or 1 can only approach that by switching ever faster; one with 56 switches gives 1.34416.
"""

import ocdsl as oc


def build(relaxed: bool = False) -> oc.Model:
    m = oc.Model("fishing", horizon=12.0)
    prey = m.state("x0", initial=m.parameter("prey", 0.5))
    predators = m.state("x1", initial=m.parameter("predators", 0.7))
    w = m.control("w", bounds=(0, 1)) if relaxed else m.control("w", values=[0, 1])
    m.dynamics(
        prey.dot == prey - prey * predators - 0.4 * prey * w,
        predators.dot == -predators + prey * predators - 0.2 * predators * w,
    )
    m.minimize(oc.integral((prey - 1) ** 2 + (predators - 1) ** 2))
    return m
