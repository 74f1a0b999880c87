"""Each kind of cost, control and constraint, on a problem whose optimum is known."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, milp

import ocdsl as oc

ROLLOUTS = {"backend": "planning", "refine": True}  # no IPOPT afterwards, which would hide a wrong rollout


def integrator(horizon=1.0, **state):
    m = oc.Model("integrator", horizon=horizon)
    x, u = m.state("x", **{"initial": 0} | state), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u)
    return m, x, u


def test_auto_chooses_planning_for_a_jump_inside_an_integral():
    m, x, u = integrator()
    m.minimize(oc.integral(oc.where(x > 0.45, 0, 1) + abs(u) / 10))
    solution = m.solve(steps=10, scheme="euler", budget=2000)
    assert solution.backend == "planning"
    assert solution.cost == pytest.approx(0.5 + 0.045, abs=1e-4)


def test_a_nonlinear_mixture_of_a_peak_an_integral_and_instants():
    m, x, u = integrator()
    m.minimize((oc.max_over_time(x) - 0.1) ** 2 + (x.at(0.33) + 0.2) ** 2 + oc.integral(u) ** 2 + u.final**2)
    solution = m.solve(**ROLLOUTS, steps=10, budget=5000)
    assert solution.cost == pytest.approx(0.0, abs=1e-6)
    assert solution.at(0.33)["x"] == pytest.approx(-0.2, abs=1e-3)


def test_only_the_pure_tree_has_a_looser_tolerance_for_an_equality():
    m, _, u = integrator(final=0.5)
    m.minimize(oc.integral(u**2))
    pure = m.solve("planning", steps=5, budget=500, pure=True)
    assert pure.success and 1e-6 < pure.feasibility_tol < 2e-3
    assert abs(pure["x"][-1] - 0.5) <= pure.feasibility_tol
    for options in ({}, {"refine": True, "feasibility_tol": 1e-6}):
        strict = m.solve("planning", steps=5, budget=500, **options)
        assert strict.success and abs(strict["x"][-1] - 0.5) <= 1e-6
        assert strict.cost == pytest.approx(0.25, abs=2e-3)


@pytest.mark.parametrize("method", ["op", "sop", "sopms"])
def test_units_do_not_change_the_search(method):
    def solve(cost_unit, limit_unit):
        m, x, u = integrator()
        m.subject_to(limit_unit * (x + x**3) <= limit_unit * 0.6)
        m.minimize(cost_unit * (oc.integral(u**2) - 3 * x.final))
        return m.solve("planning", method=method, steps=4, budget=200)["u"]

    assert solve(2.0**20, 2.0**-14) == pytest.approx(solve(1, 2.0**-1), abs=1e-9)


def test_a_ball_of_controls():
    m = oc.Model("ball", horizon=2.0)
    x, u = m.state("x", size=3, initial=0), m.control("u", size=3)
    m.dynamics(x.dot == u)
    m.subject_to(oc.norm(u) <= 1.5)
    m.maximize((np.array([1, 2, -2]) @ x).final)
    solution = m.solve(**ROLLOUTS, steps=3, budget=3000)
    assert solution.cost == pytest.approx(9, abs=1e-6)
    assert np.linalg.norm(solution["u"], axis=1).max() <= 1.5 + 1e-12


@pytest.mark.parametrize("method", ["op", "sop", "sopms"])
def test_small_finite_sets_give_the_optimum_of_an_enumeration(method):
    gears, brakes = [-1.0, 0.2, 0.5, 2.0], [0.0, 1.0]
    m = oc.Model("gears", stages=3)
    x = m.state("x", initial=0.3, bounds=(None, 1.7))
    gear, brake = m.control("gear", values=gears), m.control("brake", values=brakes)
    m.dynamics(x.next == oc.sin(3 * x) + gear - brake * x + m.t / 10)
    m.minimize(oc.sum_over_time(brake / 7) - x.final)

    def cost(sequence):
        state, total = 0.3, 0.0
        for k, (g, b) in enumerate(sequence):
            state, total = math.sin(3 * state) + g - b * state + k / 10, total + b / 7
            if state > 1.7:
                return math.inf
        return total - state

    optimum = min(map(cost, itertools.product(itertools.product(gears, brakes), repeat=3)))
    solution = m.solve("planning", method=method, budget=5000)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(optimum, abs=1e-12)
    assert solution.lower_bound == pytest.approx(optimum, abs=1e-9)


def test_a_free_final_time():
    m = oc.Model("soonest", horizon=oc.free(3, bounds=(0.5, 5)))
    s, v = m.state("s", initial=1, final=0), m.state("v", initial=0, final=0)
    m.dynamics(s.dot == v, v.dot == m.control("u", bounds=(-1, 1)))
    m.minimize(m.horizon)
    solution = m.solve(**ROLLOUTS, steps=4, budget=1000)
    assert solution.cost == pytest.approx(2, abs=5e-3)
    assert solution.t[-1] == solution.cost


def test_a_static_unknown_and_a_free_start():
    m = oc.Model("fit", horizon=1.0)
    x, rate = m.state("x", bounds=(0, 5)), m.variable("rate", bounds=(-3, 3))
    m.dynamics(x.dot == rate * x)
    m.minimize(oc.integral((x - 2 * oc.exp(-0.7 * m.t)) ** 2))
    solution = m.solve(**ROLLOUTS)
    assert (solution["x"][0], solution["rate"]) == pytest.approx((2, -0.7), abs=1e-3)


def test_phases_with_a_jump():
    m = oc.Model("two legs")
    x, u = m.state("x", initial=0), m.control("u", bounds=(-1, 1))
    first, second = m.phase("first", duration=1.0), m.phase("second", duration=oc.free(1, bounds=(0.5, 2)))
    first.dynamics(x.dot == u)
    first.subject_to(x <= 0.5)
    first.jump(x.next == 3 * x)
    second.dynamics(x.dot == 2 * u)
    second.subject_to(u <= 0.25)
    m.maximize(x.final + x.at(first.end))
    assert m.solve(**ROLLOUTS, steps=2, budget=500).cost == pytest.approx(1.5 + 1 + 0.5, abs=1e-4)


def test_parameters_change_without_compiling_again():
    m = oc.Model("reach", horizon=1.0)
    limit, start = m.parameter("limit", 1.0), m.parameter("start", 0.0)
    x = m.state("x", initial=start)
    m.dynamics(x.dot == m.control("u", bounds=(-limit, limit)))
    m.maximize(x.final)
    assert m.solve("planning:sopms", budget=2000).cost == pytest.approx(1)
    compiled = set(m.compile()._cache)
    assert m.solve("planning:sopms", budget=2000, parameters={"limit": 3, "start": 1}).cost == pytest.approx(
        4
    )
    assert set(m.compile()._cache) == compiled


@pytest.mark.parametrize(("order", "reach"), [(1, 2), (math.inf, 3)])
def test_a_constraint_can_bound_the_controls(order, reach):
    m = oc.Model("diamond", horizon=1.0)
    x, u = m.state("x", size=2, initial=0), m.control("u", size=2)
    m.dynamics(x.dot == u)
    m.subject_to(oc.norm(u, order) <= m.parameter("limit", 1.0))
    m.maximize(x[0].final + 2 * x[1].final)
    for limit in (1, 250):
        solution = m.solve(**ROLLOUTS, steps=2, budget=300, parameters={"limit": limit})
        assert solution.cost == pytest.approx(reach * limit, rel=1e-5)


def test_a_long_sequence_of_switches_stays_within_a_band():
    stage = np.arange(48)
    m = oc.Model("thermostat", stages=len(stage))
    room, heater = m.state("room", initial=20, bounds=(19, 22)), m.control("heater", values=[0, 1])
    m.dynamics(room.next == room + 0.05 * (10 - room) + 1.2 * heater)
    m.minimize(oc.sum_over_time(heater * (1 + oc.sin(m.t / 8) / 2)))
    effect, idle = np.tril(1.2 * 0.95 ** (stage[:, None] - stage)), 10 + 10 * 0.95 ** (stage + 1)
    band = LinearConstraint(effect, 19 - idle, 22 - idle)
    optimum = milp(1 + np.sin(stage / 8) / 2, constraints=band, integrality=1, bounds=(0, 1)).fun
    solution = m.solve(**ROLLOUTS)
    assert solution.success
    assert optimum * (1 - 1e-4) <= solution.cost <= 1.03 * optimum


def test_nan_in_an_equality_is_not_taken_for_feasible():
    m, x, _ = integrator()
    m.subject_to(oc.sqrt(x.final) == 0.5)
    m.minimize(x.final)
    assert m.solve(**ROLLOUTS, steps=2, budget=200).cost == pytest.approx(0.25, abs=1e-3)


def test_orders_move_between_days_until_the_schedule_is_the_best():
    demand = [5, 4, 3, 1, 2, 0, 0, 0, 1, 5, 4, 6, 3, 4, 6, 5]
    m = oc.Model("lot sizes", stages=len(demand))
    stock, order = m.state("stock", initial=0, bounds=(0, 12)), m.control("order", values=range(11))
    m.dynamics(stock.next == stock + order - m.parameter("demand", demand)[m.t])
    m.minimize(oc.sum_over_time(oc.where(order > 0, 8, 0) + order + 0.7 * stock))
    value = [0.0] * 13
    for sold in reversed(demand):
        value = [
            min(8 * (q > 0) + q + 0.7 * s + value[s + q - sold] for q in range(11) if 0 <= s + q - sold <= 12)
            for s in range(13)
        ]
    assert m.solve(**ROLLOUTS).cost == pytest.approx(value[0])


def test_wide_bounds_do_not_loosen_a_final_equality():
    m = oc.Model("rest to rest", horizon=1.0)
    x, v = m.state("x", initial=0, final=1), m.state("v", initial=0, final=0)
    u = m.control("u", bounds=(-1000, 1000))
    m.dynamics(x.dot == v, v.dot == u)
    m.minimize(oc.integral(u**2))
    solution = m.solve(**ROLLOUTS, steps=10)
    assert solution.feasibility_tol < 1e-3
    assert solution.cost == pytest.approx(12 / (1 - 1 / 10**2), rel=2e-3)


def test_default_steps_do_not_jump_over_a_thin_wall():
    m = oc.Model("wall", horizon=8.0)
    x, u = m.state("x", initial=[-4, 0]), m.control("u", size=2)
    m.dynamics(x.dot == u)
    m.subject_to(oc.norm(u) <= 1, (x[0] / 0.15) ** 2 + (x[1] / 2) ** 2 >= 1)
    m.minimize(oc.norm(x.final - np.array([6, 0])))
    around = np.hypot(4, 2) + np.hypot(6, 2) - 8  # straight through would leave 2
    assert m.solve(**ROLLOUTS).cost == pytest.approx(around, rel=0.05)


def test_the_default_mesh_has_a_node_at_each_change_of_the_data():
    """Buying at full rate in the hours with a negative price gains their sum."""
    price = np.cos(np.arange(7.0) * 2) + 0.3
    m = oc.Model("hours", horizon=7.0)
    x, u = m.state("x", initial=0), m.control("u", bounds=(0, 1))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(m.series("price", price) * u))
    solution = m.solve("planning", pure=True, budget=5000)
    assert np.abs(solution.t[:, None] - np.arange(8)).min(axis=0).max() < 1e-12
    assert solution.cost == pytest.approx(price[price < 0].sum(), abs=1e-9)


@pytest.mark.parametrize("bounds", [(0, 500), (0, None)])
def test_integers_and_a_static_finite_set(bounds):
    m = oc.Model("crates", stages=2)
    x, crates = m.state("x", initial=0), m.control("crates", integer=True, bounds=bounds)
    size, spare = (
        m.variable("size", values=[1.0, 2.5, 7.0]),
        m.variable("spare", integer=True, bounds=(-3, 3)),
    )
    m.dynamics(x.next == x + crates)
    m.minimize(oc.sum_over_time((crates - 70.3 - 20.4 * m.t) ** 2) + (size - 3) ** 2 + (spare + 1.2) ** 2)
    solution = m.solve("planning", budget=3000)
    assert (*solution["crates"][:2], solution["size"], solution["spare"]) == (70, 91, 2.5, -1)


def test_a_horizon_that_starts_later():
    m = oc.Model("late", horizon=(2.0, 3.0))
    x, u = m.state("x", initial=0), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u * m.t)
    m.maximize(x.final)
    assert m.solve(**ROLLOUTS, steps=2, budget=200).cost == pytest.approx((9 - 4) / 2)


@pytest.mark.parametrize("backend", ["planning", "nomad:direct"])
def test_a_dwell_time_is_refused(backend):
    m = oc.Model("pump", stages=6)
    x, on = m.state("x", initial=0), m.control("on", values=[0, 1], dwell=2)
    m.dynamics(x.next == x + on)
    m.minimize((x.final - 3) ** 2)
    with pytest.raises(oc.UnsupportedError, match="dwell"):
        m.solve(backend)
