"""A Delta III launches its payload into a transfer orbit, dropping boosters and a stage on the way.

Benson's problem in four phases, with the data of the examples of yapss and PSOPT. Units are m, s and kg.
The greatest final mass is 7529.712 kg.
"""

from math import pi, radians

import numpy as np

import ocdsl as oc

EARTH_MU, EARTH_RADIUS, SPIN = 3.986012e14, 6_378_145.0, np.array([0, 0, 7.29211585e-5])
# Each engine's thrust and flow of propellant.
BOOSTER, CORE = np.array([628_500, 17_010 / 75.2]), np.array([1_083_100, 95_550 / 261])
UPPER_STAGE = np.array([110_094, 16_820 / 700])


def build() -> oc.Model:
    pad = EARTH_RADIUS * np.array([np.cos(radians(28.5)), 0, np.sin(radians(28.5))])
    m = oc.Model("Delta III")
    r = m.state("r", initial=pad, bounds=(-2 * EARTH_RADIUS, 2 * EARTH_RADIUS))
    v = m.state("v", initial=np.cross(SPIN, pad), bounds=(-1e4, 1e4))
    mass = m.state("mass", initial=301_454, bounds=(4164, None))
    u = m.control("u", size=3, bounds=(-1.1, 1.1))  # the direction of the thrust

    distance, wind = oc.norm(r), v - np.cross(SPIN, r)
    drag = -pi * 1.225 * oc.exp((EARTH_RADIUS - distance) / 7200) * oc.norm(wind) * wind
    m.dynamics(r.dot == v)
    for name, duration, (thrust, flow), dropped in [
        ("six boosters", 75.2, 6 * BOOSTER + CORE, 6 * 2280),
        ("three boosters", 75.2, 3 * BOOSTER + CORE, 3 * 2280),
        ("core", 110.6, CORE, 8830),
        ("upper stage", oc.free(bounds=(0, 700)), UPPER_STAGE, 0),
    ]:
        phase = m.phase(name, duration=duration)
        phase.dynamics(v.dot == -EARTH_MU * r / distance**3 + (thrust * u + drag) / mass, mass.dot == -flow)
        if dropped:
            phase.jump(mass.next == mass - dropped)
    m.subject_to(u @ u == 1, name="unit thrust")
    m.subject_to(distance >= EARTH_RADIUS, name="ground")

    momentum = np.cross(r, v)
    node, perigee = np.cross([0, 0, 1], momentum), np.cross(v, momentum) / EARTH_MU - r / distance
    for name, element, target in [
        ("semi-major axis", 1 / (2 / distance - v @ v / EARTH_MU), 24_361_140),
        ("eccentricity", oc.norm(perigee), 0.7308),
        ("inclination", oc.acos(momentum[2] / oc.norm(momentum)), radians(28.5)),
        ("ascending node", 2 * pi - oc.acos(node[0] / oc.norm(node)), radians(269.8)),
        ("perigee", oc.acos(node @ perigee / (oc.norm(node) * oc.norm(perigee))), radians(130.5)),
    ]:
        m.subject_to(element.final == target, name=name)
    m.maximize(mass.final)
    return m
