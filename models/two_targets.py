"""A boat on a river passes one target at half time and another at the end. Each is scored in rings.

    x' = -y (6 - y) + u cos(theta),  y' = (3 - y)/4 + u sin(theta)  on [0, 40]
    from (0, 0), with 0 <= y <= 6, 0 <= u <= 1 and |theta| <= 2
    minimise  floor(|(X(T) - A) * (1/20, 5/6)|) + floor(|(X(T/2) - B) * (1/20, 1/2)|) + the mean of u
    where X = (x, y), A = (-325, 0) and B = (-175, 6)

Source: Audet, Bouchet and Bourdin, Les Cahiers du GERAD G-2021-63, section 4.3, on the river of `harbour`.

Best known, with 400 steps of RK4 and the left rectangle rule: 0.116087, inside both inner rings.
"""

import ocdsl as oc


def build(first: tuple[float, float] = (-175, 6), last: tuple[float, float] = (-325, 0)) -> oc.Model:
    m = oc.Model("two targets", horizon=40.0)
    B = m.parameter("first", first)
    A = m.parameter("last", last)
    x = m.state("x", initial=0)
    y = m.state("y", initial=0, bounds=(0, 6))
    u = m.control("u", bounds=(0, 1))
    theta = m.control("theta", bounds=(-2, 2))
    m.dynamics(x.dot == -y * (6 - y) + u * oc.cos(theta), y.dot == (3 - y) / 4 + u * oc.sin(theta))
    first_ring = oc.floor(oc.norm(oc.vector((x - B[0]) / 20, (y - B[1]) / 2)))
    last_ring = oc.floor(oc.norm(oc.vector((x - A[0]) / 20, (y - A[1]) * 5 / 6)))
    m.minimize(first_ring.at(20.0) + last_ring.final + oc.integral(u) / 40)
    return m
