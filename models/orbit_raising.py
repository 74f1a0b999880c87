"""Reach the highest circular orbit in a given time, with a low thrust and a falling mass.

From Bryson and Ho, "Applied Optimal Control" (1975), section 2.5. The optimum is 1.5252777.
"""

import ocdsl as oc


def build(horizon: float = 3.32, thrust: float = 0.1405) -> oc.Model:
    m = oc.Model("orbit raising", horizon=horizon)
    r = m.state("r", initial=1)
    p = m.state("p", initial=0, final=0)  # radial speed
    q = m.state("q", initial=1)  # tangential speed
    u = m.control("u", size=2)
    a = m.parameter("thrust", thrust) / (1 - 0.0749 * m.t)
    m.dynamics(r.dot == p, p.dot == q**2 / r - 1 / r**2 + a * u[0], q.dot == -p * q / r + a * u[1])
    m.subject_to(oc.norm(u) <= 1, q.final == 1 / oc.sqrt(r.final))
    m.maximize(r.final)
    return m
