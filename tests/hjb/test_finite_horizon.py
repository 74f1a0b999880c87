"""Finite horizons, against published values, closed forms and the NLP."""

import itertools
import math

import numpy as np
import pytest

import ocdsl as oc


def test_one_solve_of_steering_serves_three_starts():
    m = oc.models.load("steering")
    solution = m.solve("hjb", domain=dict.fromkeys(m.compile().states.labels, (-3, 3)))
    starts = [[1, 0], [1.5, 0], [2, 0]]
    np.testing.assert_allclose(solution.value(starts), [0.687630, 1.159678, 1.638580], atol=2e-4)
    assert solution.check.cost == pytest.approx(0.687630, abs=2e-4)
    assert solution.value([0.6, 0.8], t=1.0) == pytest.approx(1.0)
    assert oc.simulate(m, solution.policy, initial=[2, 0], steps=200).cost == pytest.approx(
        1.638580, abs=2e-4
    )


def test_given_steps_and_scheme_it_solves_that_discrete_problem():
    solution = oc.models.load("steering").solve("hjb", steps=10, scheme="heun", pure=True)
    assert solution.cost == pytest.approx(0.68901660, abs=1e-6) and len(solution.t) == 11


@pytest.mark.parametrize(
    ("start", "best"), [((-2.5, -1), 2.240733), ((-1.5, 1.5), 1.867437), ((-2, 0.5), 1.522471)]
)
def test_zermelo_is_feasible_and_near_the_best_known(start, best):
    solution = oc.models.load("zermelo", start=start).solve(
        "hjb", steps=10, scheme="heun", grid=71, pure=True
    )
    assert solution.success and solution.feasibility_tol == 1e-6 and solution.cost < 1.03 * best
    assert solution.value([-0.5, 0.5]) == math.inf  # inside an obstacle
    assert solution.value(start, t=0.8) == math.inf  # too late


def test_a_final_equality_is_met_to_the_stated_tolerance():
    solution = oc.models.load("double_integrator").solve("hjb", grid=101, pure=True)
    assert solution.check.ok and solution.cost == pytest.approx(2.40331216, rel=0.01)
    assert max(abs(solution["s"][-1]), abs(solution["v"][-1])) <= solution.feasibility_tol < 0.01
    assert (
        not oc.models.load("double_integrator")
        .solve("hjb", grid=41, feasibility_tol=1e-12, pure=True)
        .success
    )


@pytest.mark.parametrize(("effort", "exact", "tolerance"), [(0, 0.5, 1e-6), (1, 4 / 3, 0.01)])
def test_a_maximum_over_time_alone_and_with_an_integral(effort, exact, tolerance):
    # Braking at once overshoots by 1/2. With the integral, u = t/2 - 1 stops at t = 2: 2/3 + 2/3.
    m = oc.Model("overshoot", horizon=2.0)
    s, v, u = m.state("s", initial=0), m.state("v", initial=1), m.control("u", bounds=(-1, 1))
    m.dynamics(s.dot == v, v.dot == u)
    m.minimize(oc.max_over_time(s) + oc.integral(u**2) if effort else oc.max_over_time(s))
    solution = m.solve("hjb", steps=20, grid=31, pure=True)
    assert solution.cost == pytest.approx(exact, abs=tolerance)
    assert solution.value([0, 1]) == pytest.approx(exact, abs=0.06)


def test_time_varying_data_a_discount_and_a_control_that_is_not_affine():
    m = oc.Model("tracking", horizon=2.0, discount=0.3)
    x, u = m.state("x", initial=0.5), m.control("u", bounds=(-1.5, 1.5))
    m.dynamics(x.dot == -m.t * x + oc.sin(u))
    m.subject_to(u <= 1.2 - x)
    m.minimize(oc.integral((x - oc.cos(2 * m.t)) ** 2 + 0.1 * u**2) + x.final - x.initial)
    options = {"steps": 25, "scheme": "implicit_euler"}
    assert m.solve("hjb", pure=True, **options).cost == pytest.approx(
        m.solve("casadi", **options).cost, abs=2e-4
    )


def test_a_finite_set_in_discrete_time_matches_enumeration():
    demand, m = [2, 1, 3, 2], oc.Model("inventory", stages=4)
    stock, order = m.state("stock", initial=1, bounds=(0, 10)), m.control("order", values=range(6))
    m.dynamics(stock.next == stock + order - sum(oc.where(m.t == k, d, 0) for k, d in enumerate(demand)))
    m.minimize(oc.sum_over_time(oc.where(order > 0, 3, 0) + order + 0.5 * stock))
    plans = np.array(list(itertools.product(range(6), repeat=4)))
    stocks = 1 + np.cumsum(plans - demand, axis=1)
    costs = np.sum(3 * (plans > 0) + plans, axis=1) + 0.5 * (1 + stocks[:, :-1].sum(axis=1))
    assert m.solve("hjb").cost == pytest.approx(costs[np.all(stocks >= 0, axis=1)].min())


def test_long_steps_do_not_jump_over_a_thin_wall():
    m = oc.Model("wall", horizon=1.0)
    x, u = m.state("x", initial=0), m.control("u", bounds=(-2, 2))
    m.dynamics(x.dot == u)
    m.subject_to(abs(x - 1) >= 0.015)
    m.maximize(x.final)
    solution = m.solve("hjb", dt=0.02)
    assert solution.check.ok and solution.cost == pytest.approx(0.985, abs=0.01)


def test_a_table_does_not_run_away_at_an_edge_that_the_flow_leaves():
    solution = oc.models.load("fishing").solve("hjb", grid=61, steps=120)
    assert solution.cost == pytest.approx(1.34408, rel=0.02) and set(solution["w"]) == {0, 1}
    assert solution.stats["value"] == pytest.approx(1.34408, rel=0.02)


def test_threads_do_not_change_the_result():
    m, x = oc.models.load("steering"), np.random.default_rng(0).uniform(0.5, 1.2, (3000, 2))
    one, three = (m.solve("hjb", grid=61, steps=8, threads=threads) for threads in (1, 3))
    np.testing.assert_array_equal(one.value(x), three.value(x))


def test_a_rate_limit_leaves_the_first_control_free():
    m = oc.Model("rate", horizon=2.0)
    x, u = m.state("x", initial=0.5), m.control("u", bounds=(-2, 2))
    m.dynamics(x.dot == u)
    m.subject_to(abs(u.dot) <= 1)
    m.minimize(oc.integral(x**2))
    solution, nlp = (
        m.solve("hjb", steps=20, grid=101, domain={x: (-1, 1)}, pure=True),
        m.solve("casadi", steps=20, scheme="rk4"),
    )
    assert solution.cost == pytest.approx(nlp.cost, rel=0.01)
    assert solution[u][0] == pytest.approx(nlp[u][0], abs=0.03)


def test_states_where_the_model_is_not_a_number_are_avoided():
    m = oc.Model("logarithm", horizon=1.0)
    x, u = m.state("x", initial=1), m.control("u", bounds=(-3, 1))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2 - oc.log(x)) + 3 * x.final)
    solution = m.solve("hjb")
    assert solution.cost == pytest.approx(m.solve("casadi").cost, rel=1e-4)
    assert solution.value(-1.0) == math.inf


def test_an_end_out_of_reach_is_infeasible():
    m = oc.Model("too far", horizon=1.0)
    x, u = m.state("x", initial=0, final=3), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2))
    solution = m.solve("hjb")
    assert solution.status == "infeasible" and "final value of x" in solution.message
    np.testing.assert_allclose(solution.value([1.5, 2.5]), [math.inf, 0.25], atol=0.01)
