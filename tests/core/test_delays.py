"""Delays of states and controls in continuous time."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import ocdsl as oc
from ocdsl.numerics.discretization.mesh import default_mesh
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.results.verification.referee import referee

NONE = np.zeros(0)


def decay(t, lag, rate=1.0):
    """x' = -rate x(t - lag) from a history of 1, by the method of steps."""
    return sum(
        (-rate * (t - (k - 1) * lag)) ** k / math.factorial(k) for k in range(min(int(t / lag) + 2, 90))
    )


def decaying(lag, horizon=3.0, **history):
    m = oc.Model("decay", horizon=horizon)
    x = m.state("x", initial=1, **history)
    m.dynamics(x.dot == -x.delay(lag))
    m.minimize(x.final)
    return m


@pytest.mark.parametrize(
    ("backend", "options", "error"), [("casadi", {}, 1e-5), ("pyomo", {"steps": 120, "scheme": "rk4"}, 1e-3)]
)
def test_goellmann(backend, options, error):
    solution = oc.models.load("delayed").solve(backend, **options)
    assert solution.status == "optimal" and solution.cost == pytest.approx(3.108122, rel=error)
    assert solution.check.cost == pytest.approx(solution.cost, rel=error)
    assert solution.check.ok or options


@pytest.mark.parametrize("lag", [1.0, math.pi / 5, 0.004, 5.0])
def test_the_referee_takes_no_delayed_value_on_trust(lag):
    problem = decaying(lag).compile()
    times = np.linspace(0, 3, 8)
    check = referee(
        problem, Trajectory.stepped(times, np.ones((8, 1)), np.zeros((7, 1)), NONE, "rk4"), NONE, 1e-6
    )
    assert check.cost == pytest.approx(decay(3, lag), abs=1e-7) and not check.ok


@pytest.mark.parametrize("lag", [0.7, math.pi / 5, 0.01])
def test_a_state_delay_of_any_length(lag):
    solution = decaying(lag).solve("casadi")
    assert solution.cost == pytest.approx(decay(3, lag), abs=1e-5) and solution.check.ok


@pytest.mark.parametrize("history", [oc.cos, math.cos])
def test_a_history_that_varies(history):
    """The cosine solves x' = -x(t - pi/2)."""
    assert decaying(math.pi / 2, 5, history=history).solve("casadi").cost == pytest.approx(
        math.cos(5), abs=1e-5
    )


def test_a_control_delay_that_is_a_parameter():
    """Only the first 2 - lag of the control arrives in time, and the history of 0.1 before it."""
    m = oc.Model("pipe", horizon=2)
    x, u = m.state("x", initial=0, final=1), m.control("u", history=0.1)
    m.dynamics(x.dot == u.delay(m.parameter("lag", 0.5)))
    m.minimize(oc.integral(u**2))
    for lag in (0.5, 0.737):
        solution = m.solve("casadi", parameters={"lag": lag})
        assert (
            solution.cost == pytest.approx((1 - 0.1 * lag) ** 2 / (2 - lag), rel=1e-5) and solution.check.ok
        )
    with pytest.raises(oc.ModelError, match="negative"):
        m.solve("casadi", parameters={"lag": -1})


def test_a_delay_across_phases():
    m = oc.Model("two phases")
    x = m.state("x", initial=1)
    m.phase("first", 1.2)
    m.phase("second", 1.8)
    m.dynamics(x.dot == -x.delay(1))
    m.minimize(oc.integral(x))
    solution = m.solve("casadi")
    assert (
        solution.cost == pytest.approx(quad(decay, 0, 3, (1,), points=[1, 2])[0], abs=1e-4)
        and solution.check.ok
    )


def test_a_delay_under_a_free_horizon():
    m = oc.Model("soonest", horizon=oc.free(3, bounds=(1, 10)))
    x, u = m.state("x", initial=0, final=1), m.control("u", bounds=(0, 1))
    m.dynamics(x.dot == u.delay(0.8))
    m.minimize(m.horizon)
    solution = m.solve("casadi")
    assert solution.cost == pytest.approx(1.8, rel=1e-3) and solution.check.ok


@pytest.mark.parametrize("true", [1.0, 0.637])
def test_a_state_delay_is_fitted(true):
    times = np.arange(0.25, 5.1, 0.25)
    m = oc.Model("fit", horizon=5)
    x, lag, rate = m.state("x", initial=1), m.variable("lag", (0.05, 2), 0.3), m.variable("rate", guess=0.5)
    m.dynamics(x.dot == -rate * x.delay(lag))
    m.minimize(oc.sum((x.at(times) - [decay(t, true, 0.9) for t in times]) ** 2))
    solution = m.solve("casadi")
    assert [solution[lag], solution[rate]] == pytest.approx([true, 0.9], abs=1e-3) and solution.check.ok


def test_the_dead_time_of_a_control_is_fitted():
    times = np.arange(0.5, 10.1, 0.5)
    m = oc.Model("step test", horizon=10)
    y, u, dead = m.state("y", initial=0), m.control("u", bounds=(1, 1)), m.variable("dead", (0, 4), 0.5)
    m.dynamics(y.dot == (2 * u.delay(dead) - y) / 3)
    m.minimize(oc.sum((y.at(times) - 2 * (1 - np.exp(-np.maximum(times - 1.37, 0) / 3))) ** 2))
    assert m.solve("casadi")[dead] == pytest.approx(1.37, abs=1e-3)


def test_the_default_mesh_repeats_with_the_delay():
    problem = decaying(math.pi / 5).compile()
    (times,) = default_mesh(problem, 20, NONE).times(problem, NONE, NONE)
    shifted = times[times > math.pi / 5] - math.pi / 5
    assert np.abs(shifted[:, None] - times).min(axis=1).max() < 1e-6 and len(times) < 40


def test_a_backend_that_knows_no_delays_says_so():
    with pytest.raises(oc.UnsupportedError, match="delay of x"):
        oc.models.load("delayed").solve("hjb")


@pytest.mark.parametrize(("end", "expected"), [(2.0, 3.0), (oc.free(), 1.0)])
def test_a_start_at_another_time_with_a_delay(end, expected):
    """x' = 1 from x(-1) = 0, by way of a control that arrives late and has that history."""
    m = oc.Model("late", horizon=(-1, end))
    x, u = m.state("x", initial=0), m.control("u", bounds=(0, 1), history=1)
    m.dynamics(x.dot == u.delay(0.5))
    m.subject_to(x.final >= 2)
    m.maximize(x.final) if end == 2.0 else m.minimize(m.horizon)
    solution = m.solve()
    assert solution.cost == pytest.approx(expected, abs=1e-4) and solution.t[0] == -1 and solution.check.ok
