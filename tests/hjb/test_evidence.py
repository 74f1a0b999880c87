"""What the status claims, what the trace says ran, and data in time."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog

import ocdsl as oc
from ocdsl.backends.hjb.bellman import operator
from ocdsl.nlp import driver


def bryson_denham():
    m = oc.Model("Bryson-Denham", horizon=1)
    s, v = m.state("s", initial=0, final=0), m.state("v", initial=1, final=-1)
    u = m.control("u", bounds=(-20, 20))
    m.dynamics(s.dot == v, v.dot == u)
    m.subject_to(s <= 1 / 9)
    m.minimize(oc.integral(u**2 / 2))
    return m


def two_valleys():
    """From x = 0 the slope leads to the shallow valley at -1. The deep one at 2 costs 2**2 - 9."""
    m = oc.Model("two valleys", horizon=1)
    x, u = m.state("x", initial=0, bounds=(-4, 4)), m.control("u", bounds=(-4, 4))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2) - 2 * oc.exp(-((x.final + 1) ** 2)) - 9 * oc.exp(-100 * (x.final - 2) ** 2))
    return m


def test_the_trace_names_each_part_in_order():
    solution = bryson_denham().solve("hjb", grid=81)
    assert (
        solution.algorithm
        == "IPOPT pilot + cubic semi-Lagrangian value iteration + closed loop + IPOPT polish"
    )
    grids = [part for part in solution.trace if "semi-Lagrangian" in part.algorithm]
    assert len(grids) == solution.stats["tries"] > 1 and all("81 x 81 nodes" in part.note for part in grids)
    assert solution.status == "optimal" and solution.cost == pytest.approx(4 / (9 * (1 / 9)), rel=1e-6)


def test_pure_sweeps_zoom_in_on_final_equalities_and_a_state_constraint():
    solution = bryson_denham().solve("hjb", pure=True, grid=121)
    assert "IPOPT" not in solution.algorithm and any("zoom" in part.note for part in solution.trace)
    assert solution.success and 0.99 * 4 < solution.cost < 1.04 * 4
    assert solution.status == "feasible" or solution.cost < 1.01 * 4


def test_pure_calls_no_nlp(monkeypatch):
    monkeypatch.setattr(driver, "solve", None)
    m = oc.Model("unstable", horizon=math.inf, discount=0.2)
    x, u = m.state("x", initial=1), m.control("u")
    m.dynamics(x.dot == 0.1 * x + u)
    m.minimize(oc.integral(x**2 + u**2))
    solution = m.solve("hjb", pure=True)
    assert solution.algorithm == "cubic semi-Lagrangian policy iteration + closed loop"
    assert solution.status == "optimal" and solution.cost == pytest.approx(1, rel=1e-3)


def test_the_sweeps_and_not_ipopt_find_the_deep_valley(monkeypatch):
    assert two_valleys().solve("hjb").cost == pytest.approx(-5, abs=0.01)
    minimise = operator.Bellman.minimise

    def without_a_future(self, table, *arguments, **options):
        return minimise(self, np.zeros_like(table), *arguments, **options)

    monkeypatch.setattr(operator.Bellman, "minimise", without_a_future)
    assert two_valleys().solve("hjb").cost > -2


@pytest.mark.parametrize("pure", [False, True])
@pytest.mark.parametrize("horizon", [1.99, 2.01])
def test_a_missed_end_buys_no_optimum(horizon, pure):
    # Rest to rest with |u| <= 1 covers T^2 / 4. With time to spare, u is a clipped ramp of half-width d.
    m = oc.Model("just in time", horizon=horizon)
    s, v = m.state("s", initial=0, final=1), m.state("v", initial=0, final=0)
    u = m.control("u", bounds=(-1, 1))
    m.dynamics(s.dot == v, v.dot == u)
    m.minimize(oc.integral(u**2))
    solution, d = m.solve("hjb", grid=61, pure=pure), math.sqrt(3 * (1.005**2 - 1))
    if pure:
        assert solution.status in ("failed", "feasible") and (horizon > 2 or not solution.success)
    elif horizon < 2:
        assert solution.status == "infeasible"
    else:
        assert solution.status == "optimal" and solution.cost == pytest.approx(2.01 - 4 * d / 3, rel=1e-5)


def test_a_free_start_gets_a_path_and_a_law():
    m = oc.Model("free start", horizon=1)
    x, u = m.state("x", bounds=(-2, 2)), m.control("u", bounds=(-2, 2))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral((x - m.t) ** 2 + u**2))
    solution = m.solve("hjb", pure=True)
    assert solution.status == "optimal" and solution.cost == pytest.approx(1 - 2 * math.tanh(0.5), rel=1e-3)
    assert solution[x][0] == pytest.approx(math.tanh(0.5), abs=1e-3)
    assert solution.policy(solution[x][0]) == pytest.approx(
        0, abs=0.02
    )  # the costate of a free start is zero


def test_a_distant_reward_is_found():
    m = oc.Model("far", horizon=10)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2) - 1000 * oc.exp(-((x.final - 40) ** 2)))
    assert m.solve("hjb").cost == pytest.approx(40**2 / 10 - 1000, rel=1e-4)


def test_a_distant_reward_that_the_grid_cannot_weigh_is_named():
    m = oc.Model("far and narrow", horizon=math.inf, discount=0.01)
    x, u = m.state("x", initial=0), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(-oc.exp(-((x - 0.5) ** 2)) - 50 * oc.exp(-1e4 * (x - 61.3) ** 2)))
    solution = m.solve("hjb", grid=41)
    assert solution.status == "feasible" and "a reward lies near x = 61.3" in solution.message


def wagner_whitin(demand, charge):
    best = [0.0]
    for end in range(1, len(demand) + 1):
        best.append(min(best[k] + charge + np.arange(end - k) @ demand[k:end] for k in range(end)))
    return best[-1]


@pytest.mark.parametrize("ragged", [False, True])
def test_lots_are_sized_exactly_or_not_called_optimal(ragged):
    demand = np.array([20, 50, 10, 50, 50, 10, 20, 40, 20, 30]) + ragged * np.sqrt(np.arange(10))
    m = oc.Model("lots", stages=10)
    stock, order = m.state("stock", initial=0, bounds=(0, None)), m.control("order", bounds=(0, 300))
    m.dynamics(stock.next == stock + order - m.parameter("demand", demand)[m.t])
    m.minimize(oc.sum_over_time(oc.where(order > 0, 100, 0) + stock.next))
    solution = m.solve("hjb")
    assert solution.status == ("feasible" if ragged else "optimal")
    assert solution.cost == pytest.approx(wagner_whitin(demand, 100), rel=0.15 if ragged else 1e-9)


def battery(prices, times=None, **time):
    m = oc.Model("battery", **time)
    energy, flow = m.state("energy", initial=0, bounds=(0, 4)), m.control("flow", bounds=(-1, 1))
    m.dynamics(energy.next == energy + flow if "stages" in time else energy.dot == flow)
    total = oc.sum_over_time if "stages" in time else oc.integral
    m.minimize(total(m.series("price", prices, times) * flow))
    return m


def test_steps_end_where_the_data_jump():
    random = np.random.default_rng(0)
    ends, prices = np.append(0, np.cumsum(random.uniform(0.2, 2, 20))), random.uniform(10, 90, 20)
    solution = battery(np.append(prices, 0), ends, horizon=ends[-1]).solve("hjb", pure=True)
    stored = np.tri(20) * np.diff(ends)
    limits = {"A_ub": np.vstack([stored, -stored]), "b_ub": np.repeat([4, 0], 20), "bounds": (-1, 1)}
    assert np.abs(solution.t[:, None] - ends).min(axis=0).max() < 1e-9 * ends[-1]
    assert solution.check.ok and solution.cost == pytest.approx(
        linprog(prices * np.diff(ends), **limits).fun, rel=5e-3
    )


def test_a_horizon_too_long_for_the_time_limit_fails_and_says_why(monkeypatch):
    monkeypatch.setattr("ocdsl.backends.hjb.attempt._GRACE", 0.05)
    solution = battery(np.sin(np.arange(50_000)), stages=50_000).solve("hjb", time_limit=0.05)
    assert solution.status == "failed" and "time limit" in solution.message


def test_a_horizon_may_start_later_than_zero():
    m = oc.Model("late", horizon=(3.0, 4.0))
    x, u = m.state("x", initial=0), m.control("u", bounds=(-9, 9))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral((u - m.t) ** 2) + (x.final - 1.5) ** 2)
    solution = m.solve("hjb", pure=True)  # u = t - 1 splits the gap of 2 evenly
    assert solution.cost == pytest.approx(2, rel=1e-3) and solution.policy(0.0, 3.0) == pytest.approx(
        2, abs=0.02
    )


def test_integer_controls_are_tried_one_by_one_or_refused():
    def build(most):
        m = oc.Model("whole", stages=3)
        x, u = m.state("x", initial=0), m.control("u", bounds=(0, most), integer=True)
        m.dynamics(x.next == x + u)
        m.minimize(oc.sum_over_time(u**2) + 10 * (x.final - 7) ** 2)
        return m

    assert build(9).solve("hjb").cost == pytest.approx(2**2 + 2**2 + 3**2)
    with pytest.raises(oc.UnsupportedError, match="whole|integer"):
        build(None).solve("hjb")
