"""Problems whose states count only at the end, against closed forms."""

import numpy as np
import pytest

import ocdsl as oc


def oscillator(horizon, stiffness=1, bound=1, start=0, end=None):
    m = oc.Model("oscillator", horizon=horizon)
    s, v = m.state("s", initial=start, final=end), m.state("v", initial=0, final=end)
    u = m.control("u", bounds=(-bound, bound) if bound else (None, None))
    m.dynamics(s.dot == v, v.dot == u - stiffness * s)
    return m, s, v, u


def solved(m, **options):
    solution = m.solve("splitting", **options)
    assert (solution.status, solution.stats["form"]) == ("optimal", "endpoint")
    return solution


def test_the_widest_swing_is_bang_bang():
    m, s, _, _ = oscillator(10 * np.pi)
    m.maximize(s.final)
    solution = solved(m)
    assert solution.cost == pytest.approx(20, rel=1e-6) == solution.upper_bound
    assert np.abs(solution["u"]) == pytest.approx(1)


def test_least_fuel_to_stop_an_oscillator():
    m, _, _, u = oscillator(6 * np.pi, start=3, end=0)
    m.minimize(oc.integral(abs(u)))
    # Six burns of length 2a, each of which takes 2 sin(a) off the amplitude.
    assert solved(m).cost == pytest.approx(12 * np.arcsin(1 / 4), rel=1e-5)


def test_fuel_with_no_bound_is_two_impulses():
    m, _, _, u = oscillator(2.0, stiffness=0, bound=None, start=3, end=0)
    m.minimize(oc.integral(abs(u)))
    solution = solved(m, steps=2000, scheme="rk4")
    assert solution.lower_bound <= 2 * 3 / (2 - 0.001) == pytest.approx(solution.cost, rel=1e-8)
    assert np.count_nonzero(solution["u"][:-1]) == 2


def test_an_absolute_value_beside_a_square_is_a_cost_and_no_bound():
    m, _, _, u = oscillator(1.0, bound=None)
    m.minimize(oc.integral((u - 1) ** 2 + abs(u)))
    assert solved(m, steps=10)["u"] == pytest.approx(0.5)


def test_a_norm_at_the_end_and_its_costate():
    m = oc.Model("drift", horizon=1.0)
    x, u = m.state("x", initial=[4, -5]), m.control("u", size=2, bounds=(-1, 1))
    m.dynamics(x.dot == u)
    m.minimize(oc.norm(x.final))
    solution = solved(m, steps=50)
    assert solution.cost == pytest.approx(5, rel=1e-8)
    assert solution.costate("x") == pytest.approx(np.tile([0.6, -0.8], (51, 1)), abs=1e-6)


def test_a_square_at_the_end_and_a_static_unknown():
    m = oc.Model("offset", horizon=1.0)
    x, u, push = m.state("x", initial=0), m.control("u"), m.variable("push", bounds=(0, 1))
    m.dynamics(x.dot == u + push)
    m.minimize(oc.integral(u**2) + (x.final - 5) ** 2)
    solution = solved(m, steps=20)
    assert (solution.cost, solution["push"]) == pytest.approx((8, 1), rel=1e-7)
