"""A boat crosses a river to the berth that lies furthest upstream. Berths are 10 wide.

    x' = -y (6 - y) + u cos(theta),  y' = (3 - y)/4 + u sin(theta)  on [0, 40]
    from (0, 0) to the far shore y = 6, with 0 <= y <= 6, 0 <= u <= 1 and |theta| <= 2
    minimise  -floor(x(T)/10) + the mean of u

Source: Audet, Bouchet and Bourdin, Les Cahiers du GERAD G-2021-63, section 4.2. The paper shows its stream
only in a figure; this one has the same shape. The bound on the heading is ours.

Best known, with 400 steps of RK4 and the left rectangle rule: 2.98997, at x(T) = -20. The next plateau
gives 3.85051.
"""

import ocdsl as oc


def build(berth: float = 10.0, horizon: float = 40.0) -> oc.Model:
    m = oc.Model("harbour", horizon=horizon)
    width = m.parameter("berth", berth)
    x = m.state("x", initial=0)
    y = m.state("y", initial=0, final=6, bounds=(0, 6))
    u = m.control("u", bounds=(0, 1))
    theta = m.control("theta", bounds=(-2, 2))
    m.dynamics(x.dot == -y * (6 - y) + u * oc.cos(theta), y.dot == (3 - y) / 4 + u * oc.sin(theta))
    m.minimize(-oc.floor(x.final / width) + oc.integral(u) / horizon)
    return m
