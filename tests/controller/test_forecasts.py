"""Series, forecasts and delays in a controller, against closed forms and solves with the same data."""

import numpy as np
import pandas as pd
import pytest

import ocdsl as oc
from ocdsl.clock import compile_seconds


def follower(values, times=None, **more):
    """Each control equals the series, so the plan shows its rows."""
    m = oc.Model("follower", stages=4)
    wish, x, u = m.series("wish", values, times, **more), m.state("x", initial=0), m.control("u")
    m.dynamics(x.next == x + u)
    m.minimize(oc.sum_over_time((u - wish) ** 2))
    return m


def planned(controller):
    return controller.plan["u"][:4]


@pytest.mark.parametrize("length", [10, 1000])
def test_a_series_slides_until_it_ends(length):
    controller = follower(np.arange(length) ** 2).controller()
    for t in (0, 1, length - 4):
        controller([0], t)
        assert planned(controller) == pytest.approx((t + np.arange(4)) ** 2, abs=1e-6)
    with pytest.raises(oc.ModelError, match="'wish' is read at a time past its end"):
        controller([0], length - 3)


@pytest.mark.parametrize("backend", ["wasp", "casadi"])
def test_a_forecast_starts_now_stays_in_force_and_compiles_once(backend):
    controller = follower(np.zeros(4)).controller(backend)
    controller([0], 0)
    controller([0], 100, {"wish": [1, 2, 3, 4]})
    assert planned(controller) == pytest.approx([1, 2, 3, 4])
    before = compile_seconds()
    assert controller([0], 101, {"wish": np.arange(5000.0)}) == pytest.approx([0], abs=1e-7)
    assert controller([0], 3101) == pytest.approx([3000])
    assert backend != "wasp" or compile_seconds() == before
    assert controller.plan["wish"][:4] == pytest.approx([3000, 3001, 3002, 3003])
    assert controller([0], 3102, {"wish": 7}) == pytest.approx([7])
    controller.reset()
    assert controller([0], 0) == pytest.approx([0], abs=1e-7)


@pytest.mark.parametrize(
    ("forecast", "complaint"),
    [
        ([1, 2, 3], "forecast of 'wish' is too short"),
        ([1, 2, np.nan, 4], "'wish', row 2"),
        (np.ones((4, 2)), "forecast of 'wish' must have shape"),
        ([], "'wish'"),
        ("sunny", "'wish'"),
        (pd.Series(np.ones(9), index=np.arange(7, 16)), "forecast of 'wish' starts at t = 7"),
        (pd.Series(np.ones(9), index=pd.date_range("2024-01-01", periods=9)), "'wish' has dates"),
    ],
)
def test_a_bad_forecast_is_refused_by_name_and_changes_nothing(forecast, complaint):
    controller = SHARED.controller()
    controller([0], 5, {"wish": [1, 2, 3, 4, 5]})
    with pytest.raises(oc.ModelError, match=complaint):
        controller([0], 6, {"wish": forecast})
    assert controller([0], 6) == pytest.approx([2]) and not controller.fallbacks
    with pytest.raises(oc.ModelError, match="too short: it ends at t = 10"):
        controller([0], 7)


SHARED = follower(np.zeros(4))


def test_a_forecast_may_bring_its_own_times():
    controller = SHARED.controller()
    controller([0], 11, {"wish": pd.Series([1, 2, 3, 4], index=[8, 10, 12, 14])})
    assert planned(controller) == pytest.approx([2, 3, 3, 4])
    controller([0], 12, {"wish": pd.Series([1, 2, 3], index=[11, 13, 17])})
    assert planned(controller) == pytest.approx([1, 2, 2, 2])


@pytest.mark.parametrize(("outside", "rows"), [("hold", [2, 3, 3, 3]), ("periodic", [2, 3, 1, 2])])
def test_a_short_forecast_goes_on_as_its_series_does(outside, rows):
    controller = follower([0], outside=outside).controller()
    controller([0], 50, {"wish": [1, 2, 3]})
    controller([0], 51)
    assert planned(controller) == pytest.approx(rows)


@pytest.mark.parametrize("kind", ["step", "linear", "cubic"])
def test_a_forecast_in_continuous_time_gives_the_solve_with_those_data(kind):
    def build(values, times, start=0.0):
        m = oc.Model("tracking", horizon=2.0)
        wish, x, u = (
            m.series("wish", values, times, kind),
            m.state("x", initial=start, size=2),
            m.control("u", size=2),
        )
        m.dynamics(x.dot == u - x)
        m.minimize(oc.integral(oc.sum((x - wish) ** 2) + 0.1 * u @ u))
        return m

    times, values = 0.4 * np.arange(9), np.random.default_rng(0).standard_normal((9, 2))
    controller = build(0 * values, times).controller(steps=10)
    controller([0, 0], 1e4, {"wish": values})
    controller([1, -1], 1e4 + 0.2)
    solved = build(values, times - 0.2, [1, -1]).solve("casadi", steps=10, scheme="rk4")
    assert controller.plan["u"] == pytest.approx(solved["u"], abs=1e-6)


def test_a_long_array_takes_new_values():
    m = oc.Model("looked up", stages=2)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.next == u)
    m.minimize(oc.sum_over_time((u - m.parameter("wish", np.arange(300.0))[m.t]) ** 2))
    controller = m.controller()
    assert controller([0], 250) == pytest.approx([250])
    assert controller([0], 251, {"wish": -np.arange(300.0)}) == pytest.approx([-251])


def test_delays_in_discrete_time_are_carried_from_step_to_step():
    m = oc.Model("dead time", stages=6)
    x, u = m.state("x", initial=0), m.control("u", history=0.5)
    m.dynamics(x.next == x - 0.2 * x.delay(1) + u.delay(2))
    m.minimize(oc.sum_over_time(x.next**2 + 1e-9 * u**2))
    controller, states, controls = m.controller(), [3.0, 3.0], [0.5, 0.5]
    for t in range(8):
        controls.append(controller(states[-1], t, applied=controls[-1])[0] + (t == 3))
        states.append(states[-1] - 0.2 * states[-2] + controls[-3])
    # Deadbeat after the dead time, and again after the actuator's one error has come through.
    assert states[4:] == pytest.approx([0, 0, 0, 1, 0, 0], abs=1e-6)
    assert oc.simulate(m, controller, [3.0], steps=8)["x"][3:] == pytest.approx(0, abs=1e-6)


def test_a_finite_control_pays_for_its_first_switch():
    m = oc.Model("relay", stages=3)
    x, on = m.state("x", initial=0), m.control("on", values=[0, 1], history=0)
    m.dynamics(x.next == x)
    m.minimize(oc.sum_over_time(x * on + 2 * abs(on.next - on)))
    controller = m.controller("planning")
    assert [controller([price], t)[0] for t, price in enumerate([-0.5, -1, 0.5, 1])] == [0, 1, 1, 0]
    run = oc.simulate(m, controller, [-1.0], steps=4)
    assert list(run["on"]) == [1] * 5 and run.cost == pytest.approx(-4) and run.violation == 0


def test_a_dead_time_in_continuous_time_is_remembered():
    # Full effort for one second brings x from 1 to 0, a second later. Forgetting it would overshoot.
    m = oc.Model("dead time", horizon=3)
    x, u = m.state("x", initial=1), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u.delay(1))
    m.minimize(oc.integral(x**2 + 1e-6 * u**2))
    run = oc.simulate(m, m.controller(steps=6), steps=6)
    assert run["x"] == pytest.approx([1, 1, 1, 0.5, 0, 0, 0], abs=1e-3)


def test_a_dated_forecast_counts_from_the_series_first_date():
    hours = pd.date_range("2024-03-01", periods=48, freq="h")
    controller = follower(pd.Series(np.zeros(48), hours), unit="h").controller()
    controller([0], 30, {"wish": pd.Series(np.arange(48.0), hours).iloc[28:40]})
    assert planned(controller) == pytest.approx([30, 31, 32, 33])
