"""Transfers of many revolutions, with no guess."""

import math

import pytest

import ocdsl as oc
from ocdsl import cos, sin, sqrt


def test_a_low_thrust_transfer_to_the_stationary_orbit_finds_the_best_count_of_revolutions():
    """Caillau and Noailles's transfer with 6 N takes 141.2 h. The first guess has 13 revolutions: 170 h."""
    mu, thrust = 5165.8620912, 6 * 3600**2 / 1e6
    m = oc.Model("Kepler", horizon=oc.free())
    p, lon = m.state("p", initial=11.625, final=42.165), m.state("lon", initial=math.pi)
    f, g = m.state("e", initial=[0.75, 0], final=0)
    h, k = m.state("i", initial=[0.0612, 0], final=0)
    u = m.control("u", size=3)
    radial, along, normal = sqrt(p / mu) * thrust / (1500 - 1.42e-2 * thrust * m.t) * u
    w, z, tilt = 1 + f * cos(lon) + g * sin(lon), h * sin(lon) - k * cos(lon), (1 + h**2 + k**2) / 2
    m.dynamics(
        p.dot == 2 * p / w * along,
        f.dot == sin(lon) * radial + (((w + 1) * cos(lon) + f) * along - z * g * normal) / w,
        g.dot == -cos(lon) * radial + (((w + 1) * sin(lon) + g) * along + z * f * normal) / w,
        h.dot == tilt * cos(lon) / w * normal,
        k.dot == tilt * sin(lon) / w * normal,
        lon.dot == sqrt(mu / p**3) * w**2 + z / w * normal,
    )
    m.subject_to(u @ u <= 1)
    m.minimize(m.horizon)
    sol = m.solve("casadi")
    assert sol.status == "optimal" and sol.check.ok
    assert sol.cost == pytest.approx(141.2, rel=5e-4)


@pytest.mark.parametrize("radian, last", [(-180 / math.pi, None), (1, 40.0)])
def test_a_spiral_takes_edelbaums_time_whatever_the_angles_unit_sense_and_end(radian, last):
    """In the limit of a low thrust, its integral is the difference of the circular speeds.

    The angle is then 37.5, and a larger one is best made up by coasting on the first orbit.
    """
    thrust = 0.005
    m = oc.Model("spiral", horizon=oc.free())
    p, angle = m.state("p", initial=1, final=2), m.state("angle", initial=0, final=last)
    f, g = m.state("e", initial=[0, 0], final=0)
    u, lon = m.control("u", size=2), angle / radian
    (radial, along), w = thrust * sqrt(p) * u, 1 + f * cos(lon) + g * sin(lon)
    m.dynamics(
        p.dot == 2 * p / w * along,
        f.dot == sin(lon) * radial + ((w + 1) * cos(lon) + f) / w * along,
        g.dot == -cos(lon) * radial + ((w + 1) * sin(lon) + g) / w * along,
        angle.dot == radian * w**2 / p**1.5,
    )
    m.subject_to(u @ u <= 1)
    m.minimize(m.horizon)
    sol = m.solve("casadi")
    assert sol.status == "optimal" and sol.check.ok
    assert any(part.note == "counts of revolutions" and math.isfinite(part.cost) for part in sol.trace)
    coast = 0 if last is None else last - 37.5
    assert sol.cost == pytest.approx((1 - math.sqrt(0.5)) / thrust + coast, rel=0.02)
