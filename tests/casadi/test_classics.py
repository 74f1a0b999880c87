"""Textbook problems with no guess and no option, against published optima and closed forms."""

import math

import pytest

import ocdsl as oc


@pytest.mark.parametrize(
    ("name", "settings", "cost"),
    [
        ("double_integrator", {}, 2.40331216),
        ("steering", {}, 0.687630),
        ("brachistochrone", {}, math.sqrt(math.pi / 32.174)),
        ("bryson_denham", {}, 4.0),
        ("jacobson_lele", {}, 0.1698205),
        ("hypersensitive", {}, 6.724114),
        ("orbit_raising", {}, 1.5252777),
        ("goddard", {}, 18550.872),
        ("goddard", {"phases": True}, 18550.872),
        ("reentry", {}, math.radians(34.1412)),
        ("fishing", {"relaxed": True}, 1.34408),
        ("minimum_time", {}, 2.0),
    ],
)
def test_library(name, settings, cost):
    sol = oc.models.load(name, **settings).solve("casadi")
    assert sol.status == "optimal" and sol.check.ok, sol.message
    assert sol.cost == pytest.approx(cost, rel=5e-6)


@pytest.mark.parametrize(
    ("name", "optima"), [("reactor", (0.133096, 0.244434)), ("pendulum_dae", (12.873885, 14.94185))]
)
def test_models_with_two_optima(name, optima):
    sol = oc.models.load(name).solve("casadi")
    assert sol.check.ok and min(abs(sol.cost / cost - 1) for cost in optima) < 1e-5


def test_goddard_follows_its_singular_arc():
    sol = oc.models.load("goddard").solve("casadi")
    assert sol.cost < 18550.9
    arc = oc.models.load("goddard", phases=True).solve("casadi").trajectory.arcs[1]
    inner = (arc.t > arc.t[0] + 0.5) & (arc.t < arc.t[-1] - 0.5)
    assert sol.at(arc.t[inner])["F"] == pytest.approx(arc.u[inner, 0], rel=0.02)


def soonest_stop(position, speed, **control):
    m = oc.Model("soonest stop", horizon=oc.free(1.0))
    s, v = m.state("s", initial=position, final=0), m.state("v", initial=speed, final=0)
    u = m.control("u", **control)
    m.dynamics(s.dot == v, v.dot == u)
    m.minimize(m.horizon)
    return m


@pytest.mark.parametrize("control", [{"bounds": (-1, 1)}, {"values": [-1, 1]}])
def test_a_switch_is_found_from_a_final_time_that_is_too_short(control):
    sol = soonest_stop(1, 1, **control).solve("casadi")
    assert sol.check.ok and sol.cost == pytest.approx(1 + 2 * math.sqrt(1.5), rel=1e-7)
    switch = 1 + math.sqrt(1.5)
    assert sol.at([switch - 1e-4, switch + 1e-4])["u"] == pytest.approx([-1, 1], abs=1e-4)


def rocket(metre, bounds=None):
    """Goddard's rocket in SI units, with lengths in units of 1 / `metre` metres."""
    m = oc.Model("rocket", horizon=oc.free(40))
    h, v = m.state("h", initial=0, bounds=bounds), m.state("v", initial=0, bounds=bounds)
    mass = m.state("m", initial=3, final=1)
    foot = 0.3048 * metre
    thrust = m.control("F", bounds=(0, 193.044 * foot))
    drag = 5.4915348492338e-5 / foot * v**2 * oc.exp(-h / (23800 * foot))
    m.dynamics(
        h.dot == v,
        v.dot == (thrust - drag) / mass - 32.174 * foot,
        mass.dot == -thrust / (1580.9425279877 * foot),
    )
    m.maximize(h.final)
    return m


@pytest.mark.parametrize(("metre", "bounds"), [(1.0, None), (1e-3, None), (1e3, None), (1e-3, (-1e9, 1e9))])
def test_units_and_idle_bounds_do_not_matter(metre, bounds):
    sol = rocket(metre, bounds).solve("casadi")
    assert sol.check.ok and sol.cost / (0.3048 * metre) == pytest.approx(18550.872, rel=1e-6)


@pytest.mark.parametrize("bounds", [None, (-math.pi, math.pi), (0, 2 * math.pi)])
def test_an_angle_may_turn_through_its_bounds(bounds):
    m = oc.Model("orbit", horizon=3.32)
    r, p, q = m.state("r", initial=1), m.state("p", initial=0, final=0), m.state("q", initial=1)
    angle, push = m.control("angle", bounds=bounds), 0.1405 / (1 - 0.0749 * m.t)
    m.dynamics(
        r.dot == p,
        p.dot == q**2 / r - 1 / r**2 + push * oc.sin(angle),
        q.dot == -p * q / r + push * oc.cos(angle),
    )
    m.subject_to(q.final == 1 / oc.sqrt(r.final))
    m.maximize(r.final)
    sol = m.solve("casadi")
    assert sol.check.ok and sol.cost == pytest.approx(1.5252777, rel=1e-6)


def test_rayleigh_with_a_mixed_constraint():
    m = oc.Model("Rayleigh", horizon=4.5)
    y, v, u = m.state("y", initial=-5), m.state("v", initial=-5), m.control("u")
    m.dynamics(y.dot == v, v.dot == -y + v * (1.4 - 0.14 * v**2) + 4 * u)
    m.subject_to(u + y / 6 <= 0)
    m.minimize(oc.integral(y**2 + u**2))
    sol = m.solve("casadi")
    assert sol.check.ok and sol.cost == pytest.approx(44.80444, rel=2e-6)


def test_the_shortest_way_around_a_disc():
    m = oc.Model("detour", horizon=oc.free(3))
    x, u = m.state("x", initial=[-2, 0], final=[2, 0]), m.control("u", size=2)
    m.dynamics(x.dot == u)
    m.subject_to(oc.norm(u) <= 1, oc.norm(x) >= 1)
    m.minimize(m.horizon)
    sol = m.solve("casadi")
    assert sol.check.ok and sol.cost == pytest.approx(2 * math.sqrt(3) + math.pi / 3, rel=2e-6)


def test_a_thin_obstacle_is_not_jumped_over():
    m = oc.Model("gate", horizon=1.0)
    x, u = m.state("x", initial=0, final=0), m.control("u")
    m.dynamics(x.dot == u)
    m.subject_to(x >= 1 - ((m.t - 0.4305) / 0.0004) ** 2)
    m.minimize(oc.integral(u**2))
    sol = m.solve("casadi")
    assert sol.check.ok and sol.cost == pytest.approx(1 / 0.4305 + 1 / 0.5695, rel=1e-4)


def test_periodic_and_integral_constraints():
    m = oc.Model("Wirtinger", horizon=2 * math.pi)
    x, u = m.state("x"), m.control("u")
    m.dynamics(x.dot == u)
    m.subject_to(x.final == x.initial, oc.integral(x) == 0, oc.integral(x**2) == 1)
    m.minimize(oc.integral(u**2))
    sol = m.solve("casadi")
    assert sol.check.ok and sol.cost == pytest.approx(1.0, rel=1e-6)


def test_a_jump_at_a_known_time_gets_a_node():
    m = oc.Model("gust", horizon=1.0)
    x, u = m.state("x", initial=0, final=0), m.control("u")
    m.dynamics(x.dot == u + oc.where(m.t < 0.37, 1, 0))
    m.minimize(oc.integral(u**2))
    sol = m.solve("casadi")
    assert sol.cost == pytest.approx(0.37**2, rel=1e-8) and sol.stats["solves"] == 1


@pytest.mark.parametrize(
    "options",
    [
        {"method": "multiple_shooting"},
        {"method": "single_shooting"},
        {"scheme": "hermite_simpson"},
        {"solver": "fatrop"},
        {"solver": "cyipopt"},
    ],
)
def test_other_methods_need_no_mesh_either(options):
    for name, cost in (
        ("brachistochrone", 0.312480130),
        ("double_integrator", 2.40331216),
        ("orbit_raising", 1.5252777),
    ):
        sol = oc.models.load(name).solve("casadi", **options)
        assert sol.status == "optimal" and sol.cost == pytest.approx(cost, rel=2e-4), (name, sol.message)


def test_a_tighter_tolerance_is_met():
    sol = oc.models.load("hypersensitive", horizon=50.0).solve("casadi", tol=1e-9)
    exact = oc.models.load("hypersensitive", horizon=50.0).solve("casadi", steps=3000, scheme="radau")
    assert sol.status == "optimal" and sol.cost == pytest.approx(exact.cost, rel=1e-8)


def test_the_free_flying_robot_switches_off_between_its_burns():
    m = oc.Model("free-flying robot", horizon=12.0)
    x = m.state("x", initial=[-10, -10, math.pi / 2], final=0)
    v, thrust = m.state("v", initial=[0, 0, 0], final=0), m.control("thrust", size=2, bounds=(-1, 1))
    push, turn = thrust[0] + thrust[1], 0.2 * (thrust[0] - thrust[1])
    m.dynamics(x.dot == v, v.dot == oc.vector(push * oc.cos(x[2]), push * oc.sin(x[2]), turn))
    m.minimize(oc.integral(oc.norm(thrust, 1)))
    sol = m.solve("casadi")
    assert sol.check.ok and sol.cost == pytest.approx(7.9101471, rel=1e-6)


def test_a_treatment_whose_virus_count_must_not_go_negative():
    m = oc.Model("immunology", horizon=50.0)
    cells, virus = m.state("T", initial=400), m.state("V", initial=3)
    boost, block = m.control("boost", bounds=(0, 0.02)), m.control("block", bounds=(0, 0.9))
    m.dynamics(
        cells.dot == 2 - 1.5 * virus / (14 + virus) + (boost - 0.002 - 2.5e-4 * virus) * cells,
        virus.dot == 30 * (1 - block) * virus / (1 + virus) - 0.007 * virus * cells,
    )
    m.maximize(oc.integral(cells - 2.5e5 * boost**2 - 75 * block**2))
    sol = m.solve("casadi")
    assert sol.check.ok and sol.cost == pytest.approx(29514.4477, rel=1e-6)


@pytest.mark.parametrize("steps", [50, 100])
def test_goddard_does_not_chatter_on_a_fixed_mesh(steps):
    sol = oc.models.load("goddard").solve("casadi", steps=steps, scheme="radau")
    assert sol.success and 18540 < sol.cost < 18550.9
