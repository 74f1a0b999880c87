"""The least time for a supersonic interceptor to climb to 20 km, with tables of thrust and aerodynamics.

Bryson's problem, with the data of yapss's example. Units are ft, s and slug. yapss, whose fit of the thrust
differs a little, gives 320.459 s.
"""

from math import pi, radians

import numpy as np

import ocdsl as oc

GRAVITY, AREA, IMPULSE = 32.174, 530.0, 1600.0
# fmt: off
THRUST = [  # 1,000 lbf, by Mach number (rows) and altitude
    [24.2, 21.65, 19.01, 16.45, 14.01, 11.81, 9.82, 6.23, 3.28, -1.19],
    [28.0, 24.6, 21.1, 18.1, 15.2, 12.8, 10.7, 6.88, 3.93, -0.39],
    [28.3, 25.2, 21.9, 18.7, 15.9, 13.4, 11.2, 7.3, 4.4, 0.22],
    [30.8, 27.2, 23.8, 20.5, 17.3, 14.7, 12.3, 8.1, 4.9, 0.71],
    [34.5, 30.3, 26.6, 23.2, 19.8, 16.8, 14.1, 9.4, 5.6, 1.1],
    [37.9, 34.3, 30.4, 26.8, 23.3, 19.8, 16.8, 11.2, 6.8, 1.4],
    [36.1, 38.0, 34.9, 31.3, 27.3, 23.6, 20.1, 13.4, 8.3, 1.7],
    [33.28, 36.6, 38.5, 36.1, 31.6, 28.1, 24.2, 16.2, 10.0, 2.2],
    [32.49, 36.37, 39.03, 38.7, 35.7, 32.0, 28.1, 19.3, 11.9, 2.9],
    [32.31, 35.89, 38.34, 38.83, 37.34, 34.6, 31.1, 21.7, 13.3, 3.1],
]
DENSITY = [2377, 2048, 1756, 1496, 1267, 1066, 890.7, 738.2, 587.3, 462.3, 363.9, 286.5, 225.6, 177.7, 139.2,
           109.1, 85.71, 67.43, 53.15]  # 1e-6 slug/ft^3, every 5,000 ft
SOUND = [1116.5, 1097.1, 1077.4, 1057.4, 1036.9, 1016.1, 994.8, 973.1, *[968.1] * 6, 970.9, 974.3, 977.6,
         981.0, 984.3]
E = 1e-5  # two places this close fix a spline's slope
LIFT_SLOPE = ([0, 0.4, 0.8, 0.84 - E, 0.84, 0.9, 1, 1.2, 1.4, 1.6, 1.8],
              [*[3.44] * 5, 3.58, 4.44, 3.44, 3.01, 2.86, 2.44])
PARASITIC = ([0, 0.4, 0.8, 0.86 - E, 0.86, 0.9, 1, 1.2, 1.4, 1.6, 1.8],
             [*[0.013] * 5, 0.014, 0.031, 0.041, 0.039, 0.036, 0.035])
INDUCED = ([0, 0.4, 0.8 - E, 0.8, 0.9, 1, 1 + E, 1.2 - E, 1.2, 1.4, 1.6, 1.6 + E, 1.8 - E, 1.8],
           [*[0.54] * 4, 0.74, 0.79, 0.79 - E / 10, 0.78 + E / 10, 0.78, 0.89, *[0.93] * 4])
# fmt: on


def build() -> oc.Model:
    m = oc.Model("climb", horizon=oc.free(bounds=(100, 800)))
    h = m.state("h", initial=0, final=65_600, bounds=(0, 69_000))
    v = m.state("v", initial=424.26, final=968.148, bounds=(1, 2000))
    path = m.state("gamma", initial=0, final=0, bounds=(radians(-40), radians(40)))
    mass = m.state("mass", initial=42_000 / GRAVITY, bounds=(10, 45_000 / GRAVITY))
    attack = m.control("alpha", bounds=(-pi / 4, pi / 4))

    levels = np.linspace(0, 90e3, 19)
    envelope = np.linspace(0, 1.8, 10), 1e3 * np.array([0, 5, 10, 15, 20, 25, 30, 40, 50, 70])
    mach = v / oc.table(levels, SOUND, name="sound")(h)
    thrust = 1e3 * oc.table(envelope, THRUST, name="thrust")(mach, h)
    load = AREA / 2 * 1e-6 * oc.table(levels, DENSITY, name="density")(h) * v**2
    slope, parasitic, induced = (oc.table(*data)(mach) for data in (LIFT_SLOPE, PARASITIC, INDUCED))
    lift, drag = load * slope * attack, load * (parasitic + induced * slope * attack**2)
    m.dynamics(
        h.dot == v * oc.sin(path),
        v.dot == (thrust * oc.cos(attack) - drag) / mass - GRAVITY * oc.sin(path),
        path.dot == (thrust * oc.sin(attack) + lift) / (mass * v) - GRAVITY * oc.cos(path) / v,
        mass.dot == -thrust / (IMPULSE * GRAVITY),
    )
    m.minimize(m.horizon)
    return m
