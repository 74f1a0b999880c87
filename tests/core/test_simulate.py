import math

import numpy as np
import pytest

import ocdsl as oc


@pytest.fixture(scope="module")
def lag():
    m = oc.Model("lag", horizon=1)
    x, u = m.state("x", initial=1), m.control("u", bounds=(-2, 2))
    m.dynamics(x.dot == u - m.parameter("decay", 0) * x)
    m.minimize(oc.integral(x**2 + u**2))
    return m


def test_feedback_is_sampled_held_and_clipped(lag):
    assert oc.simulate(lag, lambda x, t: -x, steps=4)["x"] == pytest.approx(0.75 ** np.arange(5))
    assert oc.simulate(lag, lambda x, t: 10, steps=2)["u"] == pytest.approx([2, 2, 2])


def test_the_plant_may_differ_from_the_model(lag):
    run = oc.simulate(lag, lambda x, t: 0, initial={"x": 2}, parameters={"decay": 1}, duration=3, steps=30)
    assert run["x"] == pytest.approx(2 * np.exp(-run.t))
    assert run.cost == pytest.approx(2 * (1 - math.exp(-6))) and run.violation == 0
    assert len(run.plot().axes) == 2


def test_an_open_loop_solution_is_reproduced(lag):
    sol = lag.solve("casadi")
    run = oc.simulate(lag, sol)
    assert run["x"] == pytest.approx(np.cosh(1 - sol.t) / math.cosh(1), abs=1e-5)
    assert run.cost == pytest.approx(math.tanh(1), abs=1e-6)


def test_noise_is_seeded_and_has_its_stated_size(lag):
    first, again, other = (oc.simulate(lag, lambda x, t: 0, noise=0.3, seed=seed)["x"] for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert np.sum(np.diff(first) ** 2) == pytest.approx(0.3**2, rel=0.15)
    seen = []
    run = oc.simulate(lag, lambda x, t: seen.append(x[0]) or 0, measurement_noise=0.1)
    assert np.all(run["x"] == 1) and np.std(seen) == pytest.approx(0.1, rel=0.1)


def test_a_control_that_turns_nan_stops_the_run_and_says_so(lag):
    run = oc.simulate(lag, lambda x, t: math.nan if t > 0.45 else 0, steps=10)
    assert not run.success and run.t[-1] == pytest.approx(0.5) and math.isnan(run.cost)


@pytest.mark.parametrize(
    "arguments", [{"initial": [1, 2]}, {"initial": {"y": 1}}, {"noise": -1}, {"control": lambda x, t: [1, 2]}]
)
def test_bad_input(lag, arguments):
    with pytest.raises(oc.ModelError):
        oc.simulate(lag, **{"control": lambda x, t: 0} | arguments)


def test_a_delayed_state_follows_the_method_of_steps():
    # x' = -x(t - 1) from a constant 2 is 2 (1 - t + (t - 1)^2 / 2 - (t - 2)^3 / 6), each term once it starts.
    m = oc.Model("delayed", horizon=3)
    x, u = m.state("x", initial=1), m.control("u")
    m.dynamics(x.dot == u - x.delay(1))
    m.minimize(oc.integral(u**2))
    run = oc.simulate(m, lambda x, t: 0, initial=[2], steps=7)
    late = np.maximum(run.t[:, None] - [1, 2], 0)
    assert run["x"] == pytest.approx(2 * (1 - run.t + late[:, 0] ** 2 / 2 - late[:, 1] ** 3 / 6), abs=1e-7)


def test_a_delayed_control_arrives_inside_a_step():
    m = oc.Model("dead time", horizon=(10, 13))
    x, u = m.state("x", initial=0), m.control("u", history=5)
    m.dynamics(x.dot == u.delay(0.3))
    m.minimize(oc.integral(u**2))
    run = oc.simulate(m, lambda x, t: t - 9, steps=3)
    assert run.t[0] == 10 and run["x"] == pytest.approx([0, 2.2, 3.9, 6.6])


def test_a_long_series_takes_new_values_and_a_solution_keeps_its_own():
    m = oc.Model("inflow", stages=300)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.next == x + u + m.series("rain", np.ones(300)))
    m.minimize(oc.sum_over_time(u**2))
    wet = {"rain": np.full(300, 2.0)}
    assert oc.simulate(m, lambda x, t: 0, parameters=wet)["x"][-1] == 600
    assert oc.simulate(m, m.solve("wasp", parameters=wet))["x"][-1] == pytest.approx(600)
