"""Cruise control: bring a point mass to a reference speed, within limits on its acceleration.

    v+ = v + a dt,    minimise  sum of w_p (v - v_ref)**2 + w_e a**2,    a_min <= a <= a_max

Source: Gupta, Deshpande and Canova, "An algorithm to warm start perturbed (WASP) constrained dynamic
programs", Section 5.2, with dt = 1 s. Speeds are in m/s.

With the defaults no limit is reached, and the Riccati recursion gives the optimal cost 23.416407.
"""

from __future__ import annotations

import ocdsl as oc


def build(stages: int = 5, start: float = 10.0, dt: float = 1.0) -> oc.Model:
    m = oc.Model("cruise", stages=stages)
    v_ref = m.parameter("v_ref", 12.0)
    w_p, w_e = m.parameter("w_p", 5.0), m.parameter("w_e", 1.0)
    v = m.state("v", initial=m.parameter("start", start))
    a = m.control("a", bounds=(m.parameter("a_min", -2.0), m.parameter("a_max", 2.0)))

    m.dynamics(v.next == v + a * dt)
    m.minimize(oc.sum_over_time(w_p * (v - v_ref) ** 2 + w_e * a**2))
    return m
