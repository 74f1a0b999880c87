"""Classics on which a plain solve from a straight line fails, or ends at the wrong point."""

import math

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import ocdsl as oc


def solved(model, cost, rel=2e-6):
    sol = model.solve("casadi")
    assert sol.status == "optimal" and sol.check.ok, sol.message
    assert sol.cost == pytest.approx(cost, rel=rel)
    return sol


def cross(a, b):
    return oc.vector(a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


def test_a_delta_iii_reaches_its_transfer_orbit_in_four_stages():
    """Benson's problem; the final mass is the one that GPOPS-II and PSOPT publish."""
    radius, mu, spin, latitude = 6378145.0, 3.986012e14, 7.29211585e-5, math.radians(28.5)
    pad = radius * np.array([math.cos(latitude), 0, math.sin(latitude)])
    m = oc.Model("Delta III")
    r, v = m.state("r", initial=pad), m.state("v", initial=[0, spin * pad[0], 0])
    mass, u = m.state("mass", initial=301454.0), m.control("u", size=3)
    wind, distance = v - oc.vector(-spin * r[1], spin * r[0], 0), oc.norm(r)
    drag = -math.pi * 1.225 * oc.exp((radius - distance) / 7200) * oc.norm(wind) * wind
    for name, duration, thrust, flow, dropped in [
        ("six boosters", 75.2, 4854100, 6 * 17010 / 75.2 + 95550 / 261, 13680),
        ("three boosters", 75.2, 2968600, 3 * 17010 / 75.2 + 95550 / 261, 6840),
        ("core", 110.6, 1083100, 95550 / 261, 8830),
        ("upper stage", oc.free(650, bounds=(0, 700)), 110094, 16820 / 700, 0),
    ]:
        phase = m.phase(name, duration=duration)
        phase.dynamics(
            r.dot == v, v.dot == -mu * r / distance**3 + (thrust * u + drag) / mass, mass.dot == -flow
        )
        if dropped:
            phase.jump(mass.next == mass - dropped)
    angles = np.radians([28.5, 269.8, 130.5])
    (si, sn, sw), (ci, cn, cw), e = np.sin(angles), np.cos(angles), 0.7308
    momentum = math.sqrt(mu * 24361140 * (1 - e**2)) * np.array([si * sn, -si * cn, ci])
    perigee = e * np.array([cn * cw - sn * sw * ci, sn * cw + cn * sw * ci])
    m.subject_to(u @ u == 1, distance >= radius, cross(r, v).final == momentum)
    m.subject_to((cross(v, cross(r, v)) / mu - r / distance)[:2].final == perigee)
    m.maximize(mass.final)
    solved(m, 7529.712)


def chain(length, ends=(1, 3)):
    m = oc.Model("hanging chain", horizon=1.0)
    x, u = m.state("x", initial=ends[0], final=ends[1]), m.control("u")
    m.dynamics(x.dot == u)
    m.subject_to(oc.integral(oc.sqrt(1 + u**2)) == length, name="length")
    return m, x, u


def test_a_hanging_chain_is_not_a_spike_of_the_mesh():
    m, x, u = chain(4)
    m.minimize(oc.integral(x * oc.sqrt(1 + u**2)))
    solved(m, 5.06848)  # COPS


def test_a_cord_that_is_too_short_is_infeasible_and_not_unbounded():
    m, x, _ = chain(0.75, ends=(0, 0))
    m.maximize(oc.integral(x))
    sol = m.solve("casadi")
    assert sol.status == "infeasible" and "length" in sol.message


def test_a_rigid_body_leaves_its_eigenaxis():
    m = oc.Model("reorientation", horizon=oc.free(30))
    q = m.state("q", initial=[0, 0, 0], final=[math.sin(math.radians(75)), 0, 0])
    q4, w = m.state("q4", initial=1), m.state("w", initial=[0, 0, 0], final=0)
    torque, inertia = m.control("torque", size=3, bounds=(-50, 50)), np.array([5621, 4547, 2364])
    m.dynamics(
        q.dot == (q4 * w + cross(q, w)) / 2,
        q4.dot == -(q @ w) / 2,
        w.dot == (torque - cross(w, inertia * w)) / inertia,
    )
    m.minimize(m.horizon)
    solved(m, 28.6304077)  # Betts; about the eigenaxis it takes 34.31


def test_a_first_arc_shorter_than_an_interval_is_found():
    m = oc.Model("oscillator", horizon=oc.free(10))
    x, v = m.state("x", initial=7.5, final=0), m.state("v", initial=0, final=0)
    u = m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == v, v.dot == u - x)
    m.minimize(m.horizon)
    # The path turns about (-1, 0) until it meets the switching circle about (7, 0). Three half turns
    # follow, and then the last arc. Both angles come from the triangle with sides 8, 8.5 and 1.
    first, last = math.acos((8**2 + 8.5**2 - 1) / (2 * 8 * 8.5)), math.acos((8**2 + 1 - 8.5**2) / (2 * 8))
    solved(m, first + 3 * math.pi + last)


def test_a_boundary_layer_gets_a_graded_mesh_from_the_start():
    assert solved(oc.models.load("hypersensitive"), 6.724114).stats["solves"] <= 2


def test_a_path_around_a_corner_is_accepted():
    m = oc.Model("corner", horizon=1.0)
    x, u = m.state("x", initial=[-1, 0.2], final=[1.3, 0.2]), m.control("u", size=2)
    m.dynamics(x.dot == u)
    m.subject_to(abs(x[0]) + abs(x[1]) >= 0.5)
    m.minimize(oc.integral(u @ u))
    solved(m, (math.hypot(1, 0.3) + math.hypot(1.3, 0.3)) ** 2, rel=1e-5)


def test_consumption_stays_where_its_logarithm_is_defined():
    m = oc.Model("Ramsey", horizon=100.0)
    k, c = m.state("k", initial=1, final=0), m.control("c")
    m.dynamics(k.dot == 0.05 * k - c)
    m.maximize(oc.integral(oc.exp(-0.05 * m.t) * oc.log(c)))
    annuity = (1 - math.exp(-5)) / 0.05  # with interest equal to impatience, consumption is constant
    solved(m, -annuity * math.log(annuity))


def test_a_stationary_start_is_not_taken_for_the_optimum():
    m = oc.Model("far away", horizon=1.0)
    x, u = m.state("x", initial=0), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u)
    m.maximize(x.final**2)
    solved(m, 1.0)


def test_beyond_a_conjugate_point_the_cost_is_unbounded():
    m = oc.Model("Jacobi", horizon=5.0)
    x, u = m.state("x", initial=0, final=0), m.control("u")
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2 - x**2))
    assert m.solve("casadi").status == "unbounded"


def test_a_control_that_enters_nonlinearly_may_jump_too():
    m = oc.Model("oil shale pyrolysis", horizon=oc.free(9))
    kerogen, bitumen = m.state("kerogen", initial=1), m.state("bitumen", initial=0)
    heat = m.control("T", bounds=(698.15, 748.15))
    constants = (8.86, 20.3), (24.25, 37.4), (23.67, 33.8), (18.75, 28.2), (20.7, 31.0)
    k = [oc.exp(a - b / (1.9872e-3 * heat)) for a, b in constants]
    m.dynamics(
        kerogen.dot == -(k[0] + (k[2] + k[3] + k[4]) * bitumen) * kerogen,
        bitumen.dot == k[0] * kerogen - k[1] * bitumen + k[2] * kerogen * bitumen,
    )
    m.maximize(bitumen.final)
    solved(m, 0.35382, rel=2e-5)  # Luus


def test_a_path_slides_around_the_corners_of_a_box():
    """The rest-to-rest move in x alone costs 3. A cubic spline in y clears the box at a known price."""
    m = oc.Model("box", horizon=4)
    place = m.state("place", initial=[-2, 0.2], final=[2, 0])
    speed, push = m.state("speed", initial=[0, 0], final=[0, 0]), m.control("push", size=2)
    m.dynamics(place.dot == speed, speed.dot == push)
    m.subject_to(oc.norm(place, np.inf) >= 0.7)
    m.minimize(oc.integral(push @ push))
    t = np.linspace(0, 4, 4001)
    x = CubicSpline([0, 4], [-2, 2], bc_type="clamped")
    y = CubicSpline([0, 1.5, 2.5, 4], [0.2, 0.7, 0.7, 0], bc_type="clamped")
    assert np.maximum(abs(x(t)), abs(y(t))).min() >= 0.7
    by_splines = np.trapezoid(x(t, 2) ** 2 + y(t, 2) ** 2, t)
    assert 3 < m.solve("casadi", steps=50, scheme="rk4").cost < by_splines
