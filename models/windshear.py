"""Abort a landing in a downburst, and stay as high as possible. Feet, seconds, pounds and radians.

The data are Miele's, as used by Bulirsch, Montrone and Pesch (1991). The least altitude is 502.15 ft.
With `full_power` the engines need no time to spool up, and it is 540.23 ft.
"""

import math
from collections.abc import Sequence

import ocdsl as oc

DEGREE = math.pi / 180


def wind(x: oc.Expr, h: oc.Expr) -> tuple[oc.Expr, oc.Expr]:
    """The horizontal and the vertical wind."""
    a, b, d, e = 6e-8, -4e-11, -8.028808625e-8, 6.280834899e-11
    c = -math.log(25 / 30.6) * 1e-12
    z = 4600 - x

    def pieces(entry: oc.Expr, core: oc.Expr, leaving: oc.Expr, beyond: float) -> oc.Expr:
        return oc.where(x <= 500, entry, oc.where(x <= 4100, core, oc.where(x <= 4600, leaving, beyond)))

    along = pieces(-50 + a * x**3 + b * x**4, (x - 2300) / 40, 50 - a * z**3 - b * z**4, 50)
    down = pieces(d * x**3 + e * x**4, -51 * oc.exp(-c * (x - 2300) ** 4), d * z**3 + e * z**4, 0)
    return along, down * h / 1000


def build(
    start: Sequence[float] = (0, 600, 239.7, -2.249 * DEGREE, 7.373 * DEGREE), full_power: bool = False
) -> oc.Model:
    m = oc.Model("windshear", horizon=40.0)
    x0 = m.parameter("start", start)
    x = m.state("x", initial=x0[0])
    h = m.state("h", initial=x0[1])
    V = m.state("V", initial=x0[2])
    gamma = m.state("gamma", initial=x0[3])
    alpha = m.state("alpha", initial=x0[4], bounds=(None, 17.2 * DEGREE))
    u = m.control("u", bounds=(-3 * DEGREE, 3 * DEGREE))

    g, delta = 32.172, 2 * DEGREE
    mass = 150_000 / g
    beta = 1 if full_power else oc.minimum(1, 0.3825 + 0.2 * m.t)
    T = beta * (44_560 - 23.98 * V + 0.01442 * V**2)
    pressure = 0.002203 * 1560 * V**2 / 2
    D = pressure * (0.15523333333 + 0.1236914764 * alpha + 2.420265075 * alpha**2)
    L = pressure * (0.7125 + 6.087676573 * alpha - 9.027717451 * oc.maximum(0, alpha - 12 * DEGREE) ** 2)
    Wx, Wh = wind(x, h)
    sin, cos = oc.sin(gamma), oc.cos(gamma)
    m.dynamics(
        x.dot == V * cos + Wx,
        h.dot == V * sin + Wh,
        V.dot == (T * oc.cos(alpha + delta) - D) / mass - g * sin - Wx.dot * cos - Wh.dot * sin,
        gamma.dot == ((T * oc.sin(alpha + delta) + L) / mass - g * cos + Wx.dot * sin - Wh.dot * cos) / V,
        alpha.dot == u,
    )
    m.maximize(oc.min_over_time(h))
    return m
