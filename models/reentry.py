"""The space shuttle's reentry: glide down so as to reach the highest latitude. Units are ft, s and slug.

From Betts, "Practical Methods for Optimal Control and Estimation Using Nonlinear Programming". The best
final latitude is 34.1412 degrees (0.595876 rad, which is the cost), at T = 2008.59 s.
"""

from math import radians

import ocdsl as oc

EARTH_RADIUS, EARTH_MU = 20_902_900.0, 0.14076539e17
MASS, AREA = 203_000 / 32.174, 2690.0


def build() -> oc.Model:
    m = oc.Model("reentry", horizon=oc.free(2000))
    h = m.state("h", initial=260_000, final=80_000)
    longitude = m.state("phi", initial=0)
    latitude = m.state("theta", initial=0)
    v = m.state("v", initial=25_600, final=2500)
    climb = m.state("gamma", initial=radians(-1), final=radians(-5))
    heading = m.state("psi", initial=radians(90))
    attack = m.control("A", bounds=(-90, 90))  # in degrees, as the fits of lift and drag are
    bank = m.control("b", bounds=(radians(-89), radians(1)))

    r = EARTH_RADIUS + h
    g = EARTH_MU / r**2
    pressure = 0.002378 * oc.exp(-h / 23_800) * v**2 / 2
    lift = pressure * AREA * (-0.20704 + 0.029244 * attack)
    drag = pressure * AREA * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2)
    east, north = v * oc.cos(climb) * oc.sin(heading), v * oc.cos(climb) * oc.cos(heading)
    m.dynamics(
        h.dot == v * oc.sin(climb),
        longitude.dot == east / (r * oc.cos(latitude)),
        latitude.dot == north / r,
        v.dot == -drag / MASS - g * oc.sin(climb),
        climb.dot == lift * oc.cos(bank) / (MASS * v) + (v / r - g / v) * oc.cos(climb),
        heading.dot == lift * oc.sin(bank) / (MASS * v * oc.cos(climb)) + east * oc.tan(latitude) / r,
    )
    m.maximize(latitude.final)
    return m
