"""Spending a stock over several stages, with a logarithmic reward for each share and for what is left.

    x+ = x - u,    minimise  -sum of C[t] ln u[t]  -  C_end ln x_end

Source: Gupta, Deshpande and Canova, "An algorithm to warm start perturbed (WASP) constrained dynamic
programs", Sections 3.3 and 5.1.

With S[t] the sum of the weights from stage t on, the optimal policy is u = (C[t] / S[t]) x. When the
weights change by D, and their sums by E, it changes by (D[t] S[t+1] - C[t] E[t+1]) x / S[t]**2 to first
order. The default weights give the optimal cost 7.930483.
"""

from __future__ import annotations

from collections.abc import Sequence

import ocdsl as oc


def build(weights: Sequence[float] = (5.0, 4.0, 3.0, 10.0), start: float = 2.5) -> oc.Model:
    """`weights` has one entry for each stage, and then that of the end."""
    stages = len(weights) - 1
    m = oc.Model("allocation", stages=stages)
    C = m.parameter("weights", weights)
    x = m.state("x", initial=m.parameter("start", start), bounds=(0, None))
    u = m.control("u", bounds=(0, None), guess=start / len(weights))

    m.dynamics(x.next == x - u)
    m.minimize(-oc.sum_over_time(C[m.t] * oc.log(u)) - C[stages] * oc.log(x).final)
    return m
