"""The domain, the sampled controls and the nodes that the backend chooses by itself."""

import itertools
import math

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are

import ocdsl as oc
from ocdsl.backends.hjb.bellman.operator import Bellman


def test_an_unbounded_control_brings_an_unstable_state_home():
    m = oc.Model("unstable", horizon=10.0)
    x, u = m.state("x", initial=1), m.control("u")
    m.dynamics(x.dot == x + u)
    m.minimize(oc.integral(x**2 + u**2))
    assert m.solve("hjb").cost == pytest.approx(1 + math.sqrt(2), rel=1e-3)


@pytest.mark.parametrize(("size", "bounds"), [(0.2, None), (1e-4, (-50, 50))])
def test_an_inverted_pendulum_has_the_riccati_value_in_any_units(size, bounds):
    a, b = np.array([[0, 1], [9.8, 0]]), np.array([[0], [1.0]])
    m = oc.Model("upright", horizon=math.inf, discount=0.1)
    x, u = m.state("x", initial=[size, 0]), m.control("u", size=1, bounds=bounds)
    m.dynamics(x.dot == a @ x + b @ u)
    m.minimize(oc.integral(x @ x + u @ u))
    solution = m.solve("hjb", grid=61)
    riccati = solve_continuous_are(a - 0.05 * np.eye(2), b, np.eye(2), np.eye(1))
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(riccati[0, 0] * size**2, rel=1e-3)


def test_a_set_point_far_from_the_start_is_in_the_domain():
    m = oc.Model("heating", horizon=math.inf, discount=0.1)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == u)
    m.minimize(oc.integral((x - 50) ** 2 + u**2))
    assert m.solve("hjb").cost == pytest.approx(2500 * (math.sqrt(1.0025) - 0.05), rel=1e-4)


def test_a_closed_loop_that_a_wall_holds_back_is_not_called_optimal():
    m = oc.Model("unstable", horizon=10.0)
    x, u = m.state("x", initial=1), m.control("u")
    m.dynamics(x.dot == x + u)
    m.minimize(oc.integral(x**2 + u**2))
    assert m.solve("hjb", domain={"x": (0.5, 5)}).status != "optimal"


@pytest.mark.parametrize("unit", [1.0, 0.35])
def test_a_knapsack_is_filled_to_the_brim(unit):
    weights, values = np.array([12, 7, 11, 8, 9, 6, 5, 14.0]), np.array([24, 13, 23, 15, 16, 11, 8, 29.0])
    m = oc.Model("knapsack", stages=8)
    load, take = m.state("load", initial=0, bounds=(0, 26 * unit)), m.control("take", values=[0, 1])
    m.dynamics(load.next == load + take * m.parameter("weights", unit * weights)[m.t])
    m.maximize(oc.sum_over_time(take * m.parameter("values", values)[m.t]))
    best = max(values @ taken for taken in itertools.product([0, 1], repeat=8) if weights @ taken <= 26)
    solution = m.solve("hjb")
    assert (solution.cost, solution.stats["value"]) == pytest.approx((best, best))


@pytest.mark.parametrize(("name", "grid"), [("steering", 31), ("minimum_time", 31), ("car", 11)])
def test_the_short_cut_for_corners_changes_no_value(name, grid, monkeypatch):
    def table():
        return oc.models.load(name).solve("hjb", grid=grid).candidate.feedback.tables.planned

    hasty = table()
    monkeypatch.setattr(Bellman, "_has_corners", False)
    np.testing.assert_allclose(hasty, table(), rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize(("horizon", "bounds"), [(10.0, (-3, 3)), (10.0, None), (math.inf, (-3, 3))])
def test_a_pilot_in_a_shallow_well_does_not_hide_a_deep_one(horizon, bounds):
    deep = two_wells(min(horizon, 100.0), bounds).solve("casadi", guess={"x": 6.0}).cost
    assert deep < -20
    assert two_wells(horizon, bounds).solve("hjb").cost == pytest.approx(deep, rel=1e-2)


def two_wells(horizon, bounds):
    m = oc.Model("two wells", horizon=horizon, discount=0.1)
    x, u = m.state("x", initial=0.1), m.control("u", bounds=bounds)
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2 - oc.exp(-(x**2)) - 8 * oc.exp(-((x - 6) ** 2))))
    return m


@pytest.mark.parametrize(("stages", "discount"), [(1200, 0.0), (math.inf, 10.0)])
def test_very_long_and_very_short_sighted_regulators(stages, discount):
    m = oc.Model("regulator", stages=stages, discount=discount)
    x, u = m.state("x", initial=1), m.control("u", bounds=(-1, 1))
    m.dynamics(x.next == x + u)
    m.minimize(oc.sum_over_time(x**2 + u**2))
    factor, value = math.exp(-discount), 0.0
    for _ in range(50):
        value = 1 + factor * value / (1 + factor * value)
    assert m.solve("hjb").cost == pytest.approx(value, rel=1e-2)


def test_a_periodic_state_may_start_in_another_period():
    def cost(start):
        m = oc.Model("dial", horizon=math.inf, discount=0.1)
        angle, u = m.state("angle", initial=start), m.control("u", bounds=(-2, 2))
        m.dynamics(angle.dot == u)
        m.minimize(oc.integral(1 - oc.cos(angle) + u**2))
        solution = m.solve("hjb", periodic=["angle"])
        assert solution.status == "optimal" and solution["angle"][0] == start
        return solution.cost

    assert cost(2 + 2 * math.pi) == pytest.approx(cost(2.0))
