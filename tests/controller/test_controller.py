"""Receding-horizon control, against Riccati's gains and against solves of the shifted problem."""

import gc
import math

import numpy as np
import pytest

import ocdsl as oc
from ocdsl.clock import compile_seconds

LOCAL = pytest.mark.parametrize("backend", ["wasp", "casadi"])


def cruise_gain():
    """Of the first of five stages; the last control moves no cost."""
    P = 0.0
    for _ in range(5):
        gain, P = P / (1 + P), 5 + P / (1 + P)
    return gain


def limited():
    m = oc.Model("limited", stages=4)
    v = m.state("v", initial=0, bounds=(None, m.parameter("top", 3.0)))
    a = m.control("a", bounds=(-1, m.parameter("push", 1.0)))
    m.dynamics(v.next == v + a)
    m.minimize(oc.sum_over_time((v - 5) ** 2 + 0.1 * a**2))
    return m


@pytest.mark.parametrize(
    ("backend", "tol"),
    [("wasp", 1e-8), ("wasp:dp", 1e-6), ("casadi", 1e-6), ("splitting", 1e-5), ("planning", 0.02)],
)
def test_every_backend_gives_the_linear_law(backend, tol):
    controller, gain = oc.models.load("cruise").controller(backend), cruise_gain()
    assert controller.dt == 1
    assert controller([11.0]) == pytest.approx([gain], abs=tol)
    assert controller(11.5, t=1, parameters={"v_ref": 11}) == pytest.approx([-0.5 * gain], abs=tol)
    assert controller([11.0], t=2) == pytest.approx([0], abs=tol)
    controller.reset()
    assert controller([5.0]) == pytest.approx([2], abs=tol)


@LOCAL
def test_time_moves_the_data_of_the_dynamics_the_cost_and_the_end(backend):
    def build(origin, start):
        m = oc.Model("tracking", horizon=1.0)
        x, u, t = m.state("x", initial=start), m.control("u"), m.t + origin
        m.dynamics(x.dot == u + 0.3 * oc.cos(2 * t))
        m.subject_to(u <= 0.2 + 0.1 * t)
        m.minimize(oc.integral((x - oc.sin(t)) ** 2 + 0.1 * u**2) + 5 * ((x - oc.sin(t)) ** 2).final)
        return m

    controller = build(0, 0).controller(backend, steps=10)
    for t, x in ((0.7, 0.2), (2.5, 0.9)):
        shifted = build(t, x).solve("casadi", steps=10, scheme="rk4")
        assert controller([x], t) == pytest.approx(shifted["u"][:1], abs=1e-6)
        assert controller.plan["u"] == pytest.approx(shifted["u"], abs=1e-6)


def test_the_cart_pole_swings_up_on_a_heavier_noisy_plant_with_warm_steps():
    m = oc.models.load("cart_pole")
    controller = m.controller()
    run = oc.simulate(m, controller, parameters={"pole_mass": 0.36}, measurement_noise=0.002, duration=5)
    assert controller.backend == "wasp" and controller.fallbacks == 0
    assert abs(run["angle"][-1]) < 0.02 and abs(run["position"][-1]) < 0.05 and run.violation < 1e-6
    assert controller.plan.stats["iterations"] <= 3


@LOCAL
def test_a_failed_step_follows_the_last_plan_and_says_so(backend):
    controller = limited().controller(backend)
    controller([0.5])
    planned = controller.plan["a"]
    assert planned[:3] == pytest.approx([1, 1, 0.5], abs=1e-6)
    with pytest.warns(RuntimeWarning, match="infeasible.*follows its last plan"):
        assert controller([9.0], t=1) == pytest.approx([planned[1]])
    assert controller([9.0], t=2, parameters={"push": 0.2}) == pytest.approx([0.2])
    assert controller([9.0], t=7) == pytest.approx([planned[-1]], abs=1e-6)
    assert "holds the last control" in controller.message
    assert controller.fell_back and controller.fallbacks == 3 and controller.status == "infeasible"
    assert controller([2.9], t=8) == pytest.approx([0.1], abs=1e-6)
    assert not controller.fell_back


def test_a_first_step_that_fails_has_nothing_to_fall_back_on():
    controller = limited().controller("wasp")
    with pytest.raises(oc.Error, match="no plan to fall back on"):
        controller([9.0])
    assert controller([0.0]) == pytest.approx([1])


@pytest.mark.parametrize("backend", ["wasp", "casadi", "splitting"])
def test_a_measurement_just_past_a_limit_is_brought_back(backend):
    controller = limited().controller(backend)
    assert controller([3.05]) == pytest.approx([-0.05], abs=1e-5)
    assert controller([2.95], t=1) == pytest.approx([0.05], abs=1e-5)
    assert controller([3.0], t=2, parameters={"top": 2.5}) == pytest.approx([-0.5], abs=1e-5)


@pytest.mark.parametrize("backend", ["wasp", "casadi", "splitting"])
def test_a_start_and_a_limit_that_are_spelt_as_constraints_yield_to_the_measurement(backend):
    m = oc.Model("spelt out", stages=4)
    v, a = m.state("v"), m.control("a")
    m.dynamics(v.next == v + a)
    m.subject_to(v.initial == 0, v <= 3, a >= -1, a <= 1)
    m.minimize(oc.sum_over_time((v - 5) ** 2 + 0.1 * a**2))
    controller = m.controller(backend)
    assert controller([2.5]) == pytest.approx([0.5], abs=1e-5)
    assert controller([3.05], t=1) == pytest.approx([-0.05], abs=1e-5)
    assert not controller.fallbacks


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (([math.nan],), "v is NaN"),
        (([math.inf],), "v is infinite"),
        (([1.0, 2.0],), r"1 number\(s\), in the order \(v\)"),
        (("fast",), "number"),
        (([10.0], math.nan), "finite number"),
        (([10.0], 1, {"w_p": 9, "vref": 1}), "Did you mean 'v_ref'"),
        (([10.0], 1, {"a_min": 3}), "crossed"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(arguments, complaint):
    controller = oc.models.load("cruise").controller("wasp")
    before = controller([11.0])
    with pytest.raises(oc.ModelError, match=complaint):
        controller(*arguments)
    assert controller([11.0], t=1) == pytest.approx(before) and controller.fallbacks == 0


@pytest.mark.parametrize(("name", "complaint"), [("minimum_time", "free"), ("eikonal", "infinite")])
def test_a_horizon_that_cannot_slide_is_refused(name, complaint):
    with pytest.raises(oc.ModelError, match=complaint):
        oc.models.load(name).controller()


@pytest.mark.parametrize("discrete", [False, True])
def test_a_rate_limit_holds_between_steps(discrete):
    m = oc.Model("gentle", **({"stages": 10} if discrete else {"horizon": 10.0}))
    x, u = m.state("x", initial=0), m.control("u", bounds=(-1, 1))
    rate, total = (u.next - u, oc.sum_over_time) if discrete else (u.dot, oc.integral)
    m.dynamics(x.next == x + u if discrete else x.dot == u)
    m.subject_to(rate <= 0.2, rate >= -0.2)
    m.minimize(total((x - 5) ** 2 + u**2))
    controller, level, applied = m.controller("wasp", steps=10), 0.0, []
    for t in range(30):
        applied.append(controller([level], t)[0])
        level += applied[-1]
    assert np.abs(np.diff(applied)).max() == pytest.approx(0.2, abs=1e-7) and level == pytest.approx(
        5, abs=1e-3
    )
    run = oc.simulate(m, controller, initial=[0, 0], steps=30)
    assert run.violation < 1e-6 and run["x"][-1] == pytest.approx(5, abs=1e-3)


def test_steps_compile_nothing_and_keep_nothing():
    controller = oc.models.load("cruise").controller("wasp")

    def run(first, count):
        for t in range(first, first + count):
            controller([10 + math.sin(t)], t, {"v_ref": 12 + math.cos(t)})
        gc.collect()
        return len(gc.get_objects())

    early, compiled = run(0, 150), compile_seconds()
    assert run(150, 200) - early < 50 and compile_seconds() == compiled


def test_a_slack_and_a_rate_limit_need_no_start_in_a_simulation():
    m = oc.Model("soft", stages=6)
    x, u, slack = m.state("x", initial=0), m.control("u"), m.variable("slack", bounds=(0, None))
    m.dynamics(x.next == x + u)
    m.subject_to(x <= 1 + slack, abs(u.next - u) <= 0.5)
    m.minimize(oc.sum_over_time((x - 2) ** 2) + 100 * slack)
    run = oc.simulate(m, m.controller(), initial=[3], steps=15)
    assert run["u"][0] == pytest.approx(-0.5, abs=1e-5)  # within its rate from rest
    # Each measurement has already paid for its slack, so nothing draws the state below 2.
    assert run["x"][-1] == pytest.approx(2, abs=1e-4) and run.violation == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("discrete", [True, False])
def test_a_plan_gives_the_moves_of_a_rate_limited_control(discrete):
    m = oc.Model(stages=8) if discrete else oc.Model(horizon=4)
    y, u = m.state("y", initial=3), m.control("u", bounds=(-2, 2))
    m.dynamics(y.next == y + u / 2 if discrete else y.dot == u)
    rate = u.next - u if discrete else u.dot
    m.subject_to(abs(rate) <= 0.5)
    m.minimize((oc.sum_over_time if discrete else oc.integral)(y**2 + u**2))
    controller = m.controller(**({} if discrete else {"steps": 8}))
    controller([3.0])
    plan = controller.plan
    assert plan[rate][:-1] == pytest.approx(np.diff(plan[u]) / controller.dt)
    assert np.abs(plan[rate]).max() > 0.1
