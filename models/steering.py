"""Steer a double integrator as near to the origin as a bounded control allows.

Example 1 of Bokanowski, Gammoudi and Zidani, "Optimistic planning algorithms for state-constrained
optimal control problems" (2022). From (1, 0) the optimum is 0.687630. Every backend takes this model.
"""

from collections.abc import Sequence

import ocdsl as oc


def build(start: Sequence[float] = (1.0, 0.0)) -> oc.Model:
    m = oc.Model("steering", horizon=1.0)
    x = m.state("x", initial=m.parameter("start", start))
    a = m.control("a", bounds=(-1, 1))
    m.dynamics(x[0].dot == -x[1], x[1].dot == a)
    m.minimize(oc.norm(x.final))
    return m
