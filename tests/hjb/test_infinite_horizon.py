"""Discounted problems, against the paper's exact solution and Riccati's equation."""

import math
from functools import cache

import numpy as np
import pytest
from scipy.linalg import solve_continuous_are, solve_discrete_are

import ocdsl as oc

GAIN = 0.65887234  # the eikonal's value is GAIN r^2 and its control -GAIN x, up to r = 1.51774
PUBLISHED = {
    (2, 41): (2.60e-2, 1.42e-2),
    (2, 81): (1.36e-2, 6.83e-3),
    (3, 21): (9.92e-3, 2.07e-2),
    (3, 41): (5.66e-3, 1.22e-2),
}


def nodes(dimensions, count):
    return np.stack(np.meshgrid(*[np.linspace(-1, 1, count)] * dimensions), axis=-1).reshape(-1, dimensions)


@cache
def eikonal(dimensions):
    return oc.models.load("eikonal", dimensions=dimensions)


@cache
def errors(dimensions, count, **options):
    """The mean errors of the value and of the control, over the nodes."""
    solution = eikonal(dimensions).solve("hjb", domain={"x": (-1, 1)}, grid=count, pure=True, **options)
    near = solution.cost == pytest.approx(GAIN, rel=0.01)  # the start is on the unit sphere
    assert solution.success and (near or solution.status == "feasible")
    assert solution.status == "optimal" or options.get("order") == 1
    x = nodes(dimensions, count)
    x = x[np.linalg.norm(x, axis=1) < 1.5]
    value = np.abs(solution.value(x) - GAIN * np.sum(x**2, axis=1)).mean()
    return np.array([value, np.linalg.norm(solution.policy(x) + GAIN * x, axis=1).mean()])


def test_the_papers_minimizers_agree_and_beat_comparison():
    newton = errors(2, 41, order=1, minimizer="semismooth_newton")
    np.testing.assert_allclose(errors(2, 41, order=1, minimizer="chambolle_pock"), newton, rtol=1e-4)
    np.testing.assert_allclose(errors(2, 41, order=1), newton, rtol=1e-4)
    compared = errors(2, 41, order=1, minimizer="comparison")
    assert newton[0] < compared[0] < 1.2 * newton[0] and compared[1] > 2 * newton[1]


@pytest.mark.parametrize(("dimensions", "count"), [(2, 41), (3, 21)])
def test_first_order_errors_halve_with_the_spacing(dimensions, count):
    coarse, fine = errors(dimensions, count, order=1), errors(dimensions, 2 * count - 1, order=1)
    assert coarse[0] / fine[0] == pytest.approx(2, rel=0.1) and coarse[1] / fine[1] > 1.8
    if dimensions == 2:
        assert np.all(coarse < 1.5 * np.array(PUBLISHED[2, 41])) and np.all(
            fine < 1.5 * np.array(PUBLISHED[2, 81])
        )


@pytest.mark.parametrize("grid", PUBLISHED)
def test_the_default_scheme_is_ten_times_more_accurate_than_the_paper(grid):
    assert np.all(10 * errors(*grid) < PUBLISHED[grid])


@pytest.mark.parametrize("minimizer", ["auto", "chambolle_pock", "semismooth_newton"])
def test_values_where_the_ball_binds(minimizer):
    solution = eikonal(2).solve(
        "hjb", domain={"x": (-3, 3)}, minimizer=minimizer, parameters={"start": (0, 3)}
    )
    x = np.array([[2, 0], [0, -3], [-1.2, 1.6], [1.8, 2.4]])
    np.testing.assert_allclose(solution.value(x), [2.65152535, 6.38414238] * 2, atol=1e-3)
    assert np.linalg.norm(solution.policy(x), axis=1) == pytest.approx(1, abs=1e-12)
    assert solution.check.ok and solution.cost == pytest.approx(6.38414238, abs=1e-4)


def test_both_iterations_stop_within_their_stated_distance_of_the_fixed_point():
    def solve(method, tol):
        return eikonal(2).solve("hjb", method=method, tol=tol, order=1, domain={"x": (-1, 1)}, grid=21)

    x = nodes(2, 21)
    exact = solve("policy_iteration", 1e-10).value(x)
    for method in ("value_iteration", "policy_iteration"):
        rough = solve(method, 1e-2)
        assert 0 < np.abs(rough.value(x) - exact).max() <= rough.stats["distance"] * np.ptp(rough.value(x))
        assert rough.stats["distance"] <= 1e-2


@pytest.mark.parametrize("order", [1, 3])
def test_the_band_of_zero_control_widens_with_its_cost(order):
    line, widths = np.column_stack([np.linspace(0.005, 0.995, 100), np.full(100, 0.5)]), []
    for weight in (0.0, 0.5, 1.0, 2.0):
        options = {"domain": {"x": (-1, 1)}, "grid": 41, "order": order, "parameters": {"l1_weight": weight}}
        resting = eikonal(2).solve("hjb", **options).policy(line)[:, 0] == 0
        widths.append(resting.mean())
        assert resting[: resting.sum()].all()
    # At rest the value is x^2 / (2 * 0.1), so moving starts to pay where 10 x exceeds the weight.
    np.testing.assert_allclose(
        widths, [0, 0.05, 0.1, 0.2], atol=0.05 if order == 1 else 0.025
    )  # cells of 0.05
    assert np.all(np.diff(widths) > 0)


@pytest.mark.parametrize("ball", [False, True])
def test_sectors_match_a_dense_search_with_drift_and_a_sparse_cost(ball):
    m = oc.Model("drift", horizon=math.inf, discount=0.5)
    x, u = m.state("x", size=2), m.control("u", size=2, bounds=(-1, 0.7))
    m.dynamics(x.dot == oc.vector(0.3 * x[1] + (1.5 + x[0]) * u[0], -0.4 * oc.sin(x[0]) - u[1]))
    if ball:
        m.subject_to(oc.norm(u) <= 0.8)
    m.minimize(
        oc.integral(3 * oc.sum(x**2) + 0.2 * u[0] ** 2 + 0.5 * u[1] ** 2 + 0.1 * u[0] + 0.3 * abs(u[1]))
    )
    options, x = {"domain": {"x": (-1, 1)}, "grid": 11, "order": 1, "tol": 1e-8}, nodes(2, 11)
    dense = m.solve("hjb", minimizer="comparison", samples=101**2, **options)
    for minimizer in ("auto", "semismooth_newton", "chambolle_pock"):
        exact = m.solve("hjb", minimizer=minimizer, **options)
        assert exact.stats["sectors"]
        gap = dense.value(x) - exact.value(x)
        assert gap.min() > -1e-6 and gap.max() < 1e-2
        assert np.abs(dense.policy(x) - exact.policy(x)).max() < 0.04


def test_an_unstable_plant_with_an_unbounded_control_gets_the_regulator():
    a, b = np.array([[0.0, 1], [1, 0]]), np.array([[0.0], [1]])
    m = oc.Model("regulator", horizon=math.inf, discount=0.2)
    x, u = m.state("x", size=2, initial=[1, 0]), m.control("u")
    m.dynamics(x.dot == a @ x + oc.vector(0, u))
    m.minimize(oc.integral(oc.sum(x**2) + u**2))
    solution, riccati = m.solve(), solve_continuous_are(a - 0.1 * np.eye(2), b, np.eye(2), 1)
    assert solution.backend == "hjb" and solution.cost == pytest.approx(riccati[0, 0], rel=1e-4)
    assert solution.policy([0.3, -0.2]) == pytest.approx(-riccati[1] @ [0.3, -0.2], rel=1e-3)


def test_discrete_time_maximised_and_without_a_start():
    m = oc.Model("stages", stages=math.inf, discount=0.05)
    x, u = m.state("x", bounds=(-2, 2)), m.control("u", bounds=(-3, 3))
    m.dynamics(x.next == 1.1 * x + u)
    m.maximize(-oc.sum_over_time(x**2 + u**2))
    solution, root = m.solve("hjb"), math.exp(-0.025)
    riccati = solve_discrete_are([[1.1 * root]], [[root]], [[1]], [[1]])[0, 0]
    assert solution.success and solution.trajectory is None
    np.testing.assert_allclose(solution.value([-1.5, 0.7]), -riccati * np.array([1.5, 0.7]) ** 2, rtol=1e-4)


def test_a_pendulum_swings_up_across_its_periodic_axis():
    m = oc.Model("pendulum", horizon=math.inf, discount=0.3)
    angle, rate = m.state("angle", initial=3.0), m.state("rate", initial=0)
    torque = m.control("torque", bounds=(-0.5, 0.5))
    m.dynamics(angle.dot == rate, rate.dot == oc.sin(angle) + torque)
    m.minimize(oc.integral(1 - oc.cos(angle) + 0.05 * rate**2 + 0.1 * torque**2))
    solution = m.solve("hjb", periodic=["angle"], domain={"rate": (-4, 4)}, grid=(60, 61))
    assert solution.status == "optimal" and solution[angle].max() > math.pi
    assert math.cos(solution[angle][-1]) == pytest.approx(1, abs=1e-4)
    assert solution.value([1 + 4 * math.pi, 0.5]) == pytest.approx(solution.value([1, 0.5]), abs=1e-9)
    with pytest.raises(oc.ModelError, match="do not repeat when 'angle'"):
        m.solve("hjb", periodic=["angle"], domain={"angle": (0, 4), "rate": (-4, 4)})


def test_a_bound_next_to_the_goal_digs_no_pit_in_the_value():
    def build(horizon):
        m = oc.Model("wall", horizon=horizon, discount=0.1)
        s, v = m.state("s", initial=1, bounds=(-0.1, 2)), m.state("v", initial=-1)
        u = m.control("u", bounds=(-1, 1))
        m.dynamics(s.dot == v, v.dot == u)
        m.minimize(oc.integral(s**2 + 0.1 * u**2))
        return m

    solution, expected = build(math.inf).solve("hjb"), build(12.0).solve("casadi").cost
    assert solution.cost == pytest.approx(expected, rel=0.01)
    assert solution.value([1, -1]) == pytest.approx(expected, rel=0.01)
    assert solution.value([0.1, -1.5]) == math.inf  # too fast to stop


def test_under_noise_the_feedback_beats_the_open_loop():
    m = oc.models.load("triple_integrator")
    solution = m.solve("hjb", domain={"x": (-1, 1)}, grid=21)
    for seed in range(3):
        noise = {"noise": 0.02, "measurement_noise": 0.01, "seed": seed, "steps": 300, "duration": 20.0}
        closed, blind = oc.simulate(m, solution.policy, **noise), oc.simulate(m, solution, **noise)
        assert closed.cost < 1.3 * solution.cost and blind.cost > 2 * closed.cost
