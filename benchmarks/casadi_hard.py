"""Hard problems from public suites, with no guess and no options: the cost against the known optimum.

Each function gives a model and its optimum. With names as arguments, only those are solved.
"""

import sys
import time
from functools import partial
from math import pi, radians

import numpy as np
from common import table

import ocdsl as oc
from ocdsl import cos, exp, sin, sqrt, tan


def shuttle_heat():
    """Betts's shuttle reentry with heating held to 70 BTU/ft2/s; the optimum in degrees, which a plain CasADi
    program confirms to 1e-4."""
    m = oc.Model("shuttle", horizon=oc.free())
    h = m.state("h", initial=260e3, final=80e3, bounds=(0, None))
    lat = m.state("lat", initial=0, bounds=(radians(-89), radians(89)))
    v = m.state("v", initial=25600, final=2500, bounds=(1, None))
    path = m.state("path", initial=radians(-1), final=radians(-5), bounds=(radians(-89), radians(89)))
    head = m.state("head", initial=pi / 2)
    attack = m.control("attack", bounds=(-pi / 2, pi / 2))
    bank = m.control("bank", bounds=(radians(-89), radians(1)))
    a, r, rho = attack * 180 / pi, 20902900 + h, 0.002378 * exp(-h / 23800)
    qs, weight = rho * v**2 / 2 * 2690 * 32.174 / 203000, 0.14076539e17 / r**2
    lift, drag = qs * (-0.20704 + 0.029244 * a), qs * (0.07854 - 0.61592e-2 * a + 0.621408e-3 * a**2)
    m.dynamics(
        h.dot == v * sin(path),
        lat.dot == v * cos(path) * cos(head) / r,
        v.dot == -drag - weight * sin(path),
        path.dot == lift * cos(bank) / v + cos(path) * (v / r - weight / v),
        head.dot == lift * sin(bank) / (v * cos(path)) + v * cos(path) * sin(head) * tan(lat) / r,
    )
    shape = 1.0672181 - 0.19213774e-1 * a + 0.21286289e-3 * a**2 - 0.10117249e-5 * a**3
    m.subject_to(17700 * sqrt(rho) * (1e-4 * v) ** 3.07 * shape <= 70, name="heating")
    m.maximize(lat.final * 180 / pi)
    return m, 30.6255


EARTH_MU, EARTH_R = 1.407645794e16, 20925662.73


def _equinoctial(p, f, g, h, k, lon, push):
    """Gauss's equations with the zonal harmonics 2 to 4; push is radial, transverse and normal."""
    q, s2, w = 1 + f * cos(lon) + g * sin(lon), 1 + h**2 + k**2, h * sin(lon) - k * cos(lon)
    r, root = p / q, sqrt(p / EARTH_MU)
    z = 2 * w / s2
    zonal = [
        (2, 1082.639e-6, (3 * z**2 - 1) / 2, 3 * z),
        (3, -2.565e-6, (5 * z**3 - 3 * z) / 2, (15 * z**2 - 3) / 2),
        (4, -1.608e-6, (35 * z**4 - 30 * z**2 + 3) / 8, (35 * z**3 - 15 * z) / 2),
    ]
    out = EARTH_MU / r**2 * sum((n + 1) * j * (EARTH_R / r) ** n * poly for n, j, poly, _ in zonal)
    north = -EARTH_MU / r**2 * sum(j * (EARTH_R / r) ** n * slope for n, j, _, slope in zonal)
    ar = push[0] + out
    at = push[1] + north * 2 * (h * cos(lon) + k * sin(lon)) / s2
    an = push[2] + north * (1 - h**2 - k**2) / s2
    return [
        p.dot == 2 * r * root * at,
        f.dot == root * (ar * sin(lon) + (((q + 1) * cos(lon) + f) * at - g * w * an) / q),
        g.dot == root * (-ar * cos(lon) + (((q + 1) * sin(lon) + g) * at + f * w * an) / q),
        h.dot == root * s2 * cos(lon) * an / (2 * q),
        k.dot == root * s2 * sin(lon) * an / (2 * q),
        lon.dot == root * w * an / q + sqrt(EARTH_MU * p) / r**2,
    ]


def two_burn_geo():
    """Betts's two burns from a low to a stationary orbit, in four phases (PSOPT twoburn); optimum from
    PSOPT's CI."""
    m = oc.Model("two burns")
    p = m.state("p", initial=21837080.052835, final=19323 * 6076.1154855643 + EARTH_R, bounds=(1e7, 2e8))
    f, g, k = (m.state(name, initial=0, final=0, bounds=(-1, 1)) for name in "fgk")
    h = m.state("h", initial=-0.25396764647494, final=0, bounds=(-1, 1))
    lon = m.state("lon", initial=pi, bounds=(pi, 30 * pi))
    w = m.state("w", initial=1, bounds=(0, 2))
    pitch = m.control("pitch", bounds=(-pi, pi))
    yaw = m.control("yaw", bounds=(-pi, pi))
    up, ahead = f * sin(lon) - g * cos(lon), 1 + f * cos(lon) + g * sin(lon)
    along = oc.vector(up, ahead, 0) / oc.hypot(up, ahead)
    side = np.array([0, 0, -1.0])
    push = (
        1.2
        * 32.174
        / w
        * (cos(pitch) * (cos(yaw) * along + sin(yaw) * side) + sin(pitch) * np.cross(along, side))
    )
    for i, (lo, hi) in enumerate([(2000, 3000), (2100, 3100), (21600, 21800), (21650, 21900)]):
        phase = m.phase(f"arc {i}", duration=oc.free())
        phase.dynamics(
            *_equinoctial(p, f, g, h, k, lon, push if i % 2 else [0, 0, 0]), w.dot == -(i % 2) * 1.2 / 300
        )
        m.subject_to(phase.end >= lo, phase.end <= hi)
    m.maximize(w.final)
    return m, 0.2367249


def low_thrust():
    """Betts's transfer to a Molniya orbit. His optimum has eight revolutions; seven save a little more."""
    m = oc.Model("low thrust", horizon=oc.free())
    p = m.state("p", initial=21837080.052835, final=40007346.015232)
    f, g, k = (m.state(name, initial=0) for name in "fgk")
    h, lon = m.state("h", initial=-0.25396764647494), m.state("lon", initial=pi)
    weight, u = m.state("weight", initial=1, bounds=(0.1, 1)), m.control("u", size=3)
    thrust = 4.446618e-3 * (1 + 0.01 * m.variable("throttle", bounds=(-50, 0)))
    m.dynamics(*_equinoctial(p, f, g, h, k, lon, 32.174 * thrust / weight * u), weight.dot == -thrust / 450)
    m.subject_to(u @ u == 1, (f * h + g * k).final == 0, (g * h - k * f).final <= 0)
    m.subject_to((f**2 + g**2).final == 0.73550320568829**2, (h**2 + k**2).final == 0.61761258786099**2)
    m.maximize(weight.final)
    return m, 0.2201791


def cannonball():
    """Size a cannonball for range at a given energy, in two phases (dymos); optimum from its test (air here
    by formula)."""
    m = oc.Model("cannonball")
    size = m.variable("radius", bounds=(0.01, 0.1))
    x = m.state("x", initial=0)
    h = m.state("h", initial=0, final=0)
    v = m.state("v")
    path = m.state("path")
    rise = m.phase("rise", duration=oc.free(bounds=(1, 100)))
    m.phase("fall", duration=oc.free(bounds=(0.5, 100)))
    mass, rho = 7870 * 4 / 3 * pi * size**3, 1.225 * (1 - 2.25577e-5 * h) ** 4.25588
    m.dynamics(
        x.dot == v * cos(path),
        h.dot == v * sin(path),
        path.dot == -9.80665 * cos(path) / v,
        v.dot == -0.25 * rho * v**2 * pi * size**2 / mass - 9.80665 * sin(path),
    )
    m.subject_to(mass * v.initial**2 / 2 <= 4e5, path.at(rise.end) == 0)
    m.maximize(x.final)
    return m, 3183.25


def truck_trailer():
    """Park a truck with two trailers (OptimalControlProblems.jl); optimum from CTDirect.jl's tests (plain
    CasADi: 57.79)."""
    m = oc.Model("truck", horizon=oc.free(bounds=(1, 1000)))
    x, y = m.state("x", initial=0, final=0), m.state("y", initial=0, final=-2)
    cab, mid = (m.state(name, initial=0, final=pi / 2, bounds=(-pi / 2, pi / 2)) for name in ["cab", "mid"])
    back = m.state("back", initial=0, final=pi / 2)
    v, steer = m.control("v", bounds=(-0.2, 0.2)), m.control("steer", bounds=(-pi / 6, pi / 6))
    b1, b2 = cab - mid, mid - back
    w0 = v * tan(steer) / 0.4
    w1, v1 = (v * sin(b1) - 0.1 * cos(b1) * w0) / 1.1, v * cos(b1) + 0.1 * sin(b1) * w0
    w2, v2 = (v1 * sin(b2) - 0.2 * cos(b2) * w1) / 0.8, v1 * cos(b2) + 0.2 * sin(b2) * w1
    m.dynamics(x.dot == v2 * cos(back), y.dot == v2 * sin(back), cab.dot == w0, mid.dot == w1, back.dot == w2)
    m.subject_to(abs(v.dot) <= 1, abs(steer.dot) <= pi / 10, abs(b1) <= pi / 2, abs(b2) <= pi / 2)
    m.minimize(m.horizon + oc.integral(b1**2 + b2**2))
    return m, 59.28


def _friction(sign):
    m = oc.Model("friction", horizon=oc.free(bounds=(1.8, 4)))
    q = m.state("q", initial=[0, 0], final=[1, 2], bounds=(-2, 2))
    v = m.state("v", initial=[-1, -2], final=[0, 0], bounds=(-20, 20))
    u = m.control("u", size=2, bounds=(-4, 4))
    m.dynamics(
        q.dot == v, np.array([1.1, 1.2]) * v.dot == np.array([[-1.8, 0.85], [0.85, -0.85]]) @ q - sign(v) + u
    )
    m.minimize(m.horizon)
    return m


def coulomb_sign():
    """Two coupled masses with dry friction, in least time; the optimum is that of a smoothed model."""
    return _friction(oc.sign), 2.11422


def _digester(days):
    m = oc.Model("digester", horizon=10 * days)
    y, s, b = (m.state(n, bounds=(lo, None)) for n, lo in [("algae", 0), ("substrate", 0), ("biomass", 1e-3)])
    u = m.control("u", bounds=(0, 1))
    light, growth = oc.maximum(0, sin(2 * pi * m.t / 10)) ** 2, 0.1 * s / (s + 0.05)
    m.dynamics(
        y.dot == light * y / (1 + y) - (0.005 + u) * y,
        s.dot == -growth * b + u * (y - s),
        b.dot == (growth - u) * b,
    )
    m.maximize(oc.integral(growth * b) / 3)
    return m, y, s, b


def digester_month():
    """A digester fed by algae, over thirty days (Bocop); optimum from CTDirect.jl's tests, on their coarse
    mesh."""
    m, y, s, b = _digester(30)
    for x, lo, hi in [(y, 0.05, 0.25), (s, 0.5, 5), (b, 0.5, 3)]:
        m.subject_to(x.initial >= lo, x.initial <= hi)
    return m, 19.0745


def insurance():
    """Martinon, Picard and Raj's health insurance contract, a DAE (Bocop); optimum from CTDirect.jl's
    tests."""
    m = oc.Model("insurance", horizon=10)
    cover, spend = (
        m.state("cover", initial=0, bounds=(0, 1.1)),
        m.state("spend", initial=1e-3, bounds=(0, 1.1)),
    )
    h, premium = m.control("h", bounds=(0, 25)), m.variable("premium", bounds=(0, None))
    wealth, health, utility = (m.algebraic(n, bounds=(0, None)) for n in ["wealth", "health", "utility"])
    marginal = m.algebraic("marginal", bounds=(1e-8, None))
    density = 0.25 * exp(-0.25 * m.t) + np.exp(-2.5) / 10
    m.dynamics(
        cover.dot == (1 - 0.2 * m.t * 2 * spend / (1 + spend**2) ** 2 / marginal) * h,
        spend.dot == h,
        wealth == 1 - premium + cover - spend,
        health == 1.5 - 0.2 * m.t / (1 + spend**2),
        utility == 1 - exp(-10 * wealth) + health,
        marginal == 10 * exp(-10 * wealth),
    )
    m.subject_to(premium == oc.integral(cover * density))
    m.maximize(oc.integral(utility * density))
    return m, 2.059511


def lockdown():
    """By SciPy, in three pieces: start at 14.1802."""
    m = oc.Model("lockdown", horizon=100)
    start = m.variable("start", bounds=(0, 80), guess=10)
    s, i = m.state("S", initial=0.99), m.state("I", initial=0.01)
    contact = oc.where((m.t >= start) & (m.t < start + 20), 0.25, 0.5)
    m.dynamics(s.dot == -contact * s * i, i.dot == contact * s * i - 0.25 * i)
    m.minimize(0.99 - s.final)
    return m, 0.594903


def epidemic(respelt=False):
    """Best known, from a plain CasADi program on 400 steps."""
    incubation = np.array([0.1, 0.35, 0.6])
    m = oc.Model("epidemic", horizon=200)
    s, e, i = (m.state(name, initial=np.full(3, x)) for name, x in (("s", 1 - 1e-5), ("e", 1e-5), ("i", 0.0)))
    u = m.control("u", bounds=(0, 0.8))
    new = (1 - u) * 0.727 * s * i
    lost = -(1 - u) * 0.727 * s * i if respelt else -new
    m.dynamics(s.dot == lost, e.dot == new - incubation * e, i.dot == incubation * e - 0.303 * i)
    m.subject_to(i <= 0.02)
    m.minimize(oc.integral(u))
    return m, 52.08


CASES = {
    "climb": lambda: (oc.models.load("climb"), 320.4588),
    "delta3": lambda: (oc.models.load("delta3"), 7529.7123),
    "gas_oil": lambda: (oc.models.load("gas_oil"), 5.2366e-3),
    **{case.__name__: case for case in (shuttle_heat, two_burn_geo, cannonball, truck_trailer, coulomb_sign)},
    **{case.__name__: case for case in (low_thrust, digester_month, insurance, lockdown, epidemic)},
    "epidemic_respelt": partial(epidemic, respelt=True),
}

if __name__ == "__main__":
    rows = []
    for name in sys.argv[1:] or CASES:
        start, (model, known) = time.process_time(), CASES[name]()
        sol = model.solve()
        verdict, seconds = f"{sol.status}{'' if sol.check.ok else ', disputed'}", time.process_time() - start
        rows.append(
            [name, verdict, f"{sol.cost:.7g}", f"{known:.7g}", f"{sol.cost / known - 1:+.0e}", seconds]
        )
    table(["Problem", "Status", "Cost", "Known", "Difference", "CPU, s"], rows)
