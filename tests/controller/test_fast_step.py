"""The native step, against full solves by another backend."""

import math
import sys

import numpy as np
import pytest

import ocdsl as oc

STEPS = 8


def random_model(seed, extra=None):
    """Two states and two controls, with limits that bind. `extra` adds one that never does."""
    random, discrete = np.random.default_rng(seed), seed % 2 == 0
    m = oc.Model("random", **({"stages": STEPS} if discrete else {"horizon": 0.25 * STEPS}))
    x = m.state("x", size=2, initial=m.parameter("start", [0.0, 0.0]))
    u = m.control("u", size=2, bounds=(-0.6, 0.6))
    A, B = random.uniform(-0.6, 0.6, (2, 2)), np.eye(2) + random.uniform(-0.3, 0.3, (2, 2))
    rate = A @ x + B @ u + (seed % 3 > 0) * 0.2 * oc.sin(x[::-1])
    m.dynamics(x.next == x + 0.25 * rate if discrete else x.dot == rate)
    m.subject_to(u[0] + u[1] + 0.1 * x[0] <= 0.7)
    if extra == "rate":
        m.subject_to(abs(u.next - u if discrete else u.dot) <= 100)
    elif extra == "bound":
        m.subject_to(x <= 50, x @ x <= 1e4)
    elif extra == "soft":
        m.subject_to(abs(x) <= 50, penalty=1e3)
    total = oc.sum_over_time if discrete else oc.integral
    m.minimize(total(x @ x + random.uniform(0.05, 0.5) * u @ u) + (x @ x).final)
    return m


@pytest.mark.parametrize("seed", range(4))
def test_limits_that_never_bind_change_no_control_and_a_step_is_a_full_solve(seed):
    m, random = random_model(seed), np.random.default_rng(seed)
    mesh = {} if seed % 2 == 0 else {"steps": STEPS, "scheme": "rk4"}
    plain = m.controller(**mesh)
    others = [random_model(seed, extra=extra).controller(**mesh) for extra in ("rate", "bound", "soft")]
    for k in range(8):
        x = random.uniform(-1.5, 1.5, 2)
        u = plain(x, k * plain.dt)
        assert [other(x, k * plain.dt) for other in others] == [pytest.approx(u, abs=1e-6)] * 3
        if k % 3 == 1:
            full = m.solve("casadi", parameters={"start": x}, tol=1e-11, **mesh)
            assert plain.plan["u"] == pytest.approx(full["u"], abs=1e-5)
            assert plain.plan.cost == pytest.approx(full.cost, rel=1e-6)
            assert plain.plan.costate("x")[1:] == pytest.approx(full.costate("x")[1:], abs=1e-4)
    assert all(each.backend == "wasp" and not each.fallbacks for each in (plain, *others))


def python_calls(step):
    calls = []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
    try:
        step()
    finally:
        sys.setprofile(None)
    return calls


@pytest.fixture(scope="module")
def cart_pole():
    return oc.models.load("cart_pole")


def test_a_step_stays_out_of_python_and_its_plan_is_built_when_read(cart_pole):
    controller = cart_pole.controller()
    controller([0, 0, 0.3, 0], 0.0)
    assert len(python_calls(lambda: controller([0.01, 0.1, 0.28, -0.2], 0.05))) < 8
    plan, angles = controller.plan, controller.plan["angle"].copy()
    assert plan is controller.plan and plan.status == controller.status == "optimal" and angles[0] == 0.28
    assert plan.algorithm == "Riccati SQP" and plan.stats["seconds"] > 0 and plan.check.ok
    controller([0.5, 0, -0.2, 0], 0.1)
    assert np.array_equal(plan["angle"], angles) and controller.plan["angle"][0] == -0.2


def test_real_time_iterations_swing_up_as_well_and_converge_if_repeated(cart_pole):
    converged, once = cart_pole.controller(), cart_pole.controller(iterations=1)
    runs = [oc.simulate(cart_pole, c, parameters={"pole_mass": 0.36}, duration=5) for c in (converged, once)]
    assert runs[1].cost == pytest.approx(runs[0].cost, rel=1e-3) and not once.fallbacks
    x = runs[1].trajectory.arcs[0].x[-1] + [0, 0, 0.1, 0]
    exact, gaps = converged(x, 5.0), []
    for k in range(3):
        gaps.append(abs(once(x, 5.0 + 1e-6 * k) - exact)[0])
        assert once.plan.stats["iterations"] == 1 and once.plan.success
    assert once.plan.algorithm == "real-time iteration" and gaps[0] > 10 * gaps[2] and gaps[2] < 1e-2


def test_a_real_time_iteration_that_diverges_is_not_applied():
    def build():
        m = oc.Model("runaway", horizon=1)
        x, u = m.state("x", initial=0, bounds=(None, 40)), m.control("u", bounds=(-10, 10))
        m.dynamics(x.dot == x**2 + u)
        m.minimize(oc.integral(x**2 + 0.1 * u**2))
        return m

    once = build().controller(iterations=1, steps=10)
    once([0.1], 0)
    assert once([3.0], 0.1) == pytest.approx([-10]) and once.status == "optimal"
    planned = once.plan["u"][1]
    with pytest.warns(RuntimeWarning, match="follows its last plan"):
        assert once([8.0], 0.2) == pytest.approx([planned])  # x' >= 54: nothing holds it
    assert once.fell_back and math.isfinite(once([2.5], 0.3)[0]) and not once.fell_back


def test_a_soft_limit_yields_at_its_price_and_stays_on_the_fast_path():
    # Two stages are one choice of x.next: (x - 5)^2 + w max(x - 1, 0) is least at max(1, 5 - w / 2).
    m = oc.Model("soft", stages=2)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.next == u)
    m.subject_to(x <= 1, penalty=m.parameter("w", 3.0), name="ceiling")
    m.minimize(oc.sum_over_time((u - 5) ** 2))
    controller = m.controller()
    assert controller([0.0], 0) == pytest.approx([3.5])
    assert len(python_calls(lambda: controller([7.0], 1))) < 8
    assert controller.plan["u"][0] == pytest.approx(3.5) and controller.plan.stats["violation"] < 1e-9
    assert controller.plan.stats["soft_violations"] == {"ceiling": pytest.approx(6)}
    assert controller([0.0], 2, {"w": 20}) == pytest.approx([1.0])


@pytest.mark.parametrize(
    ("origin", "state", "control", "cost"),
    [(0, 1e-7, 1, 1), (0, 1e-7, 1e-6, 1e-9), (6.371e6, 1e-2, 1, 1), (1e5, 100, 1e5, 1e3)],
)
def test_a_step_does_not_depend_on_units_or_origins(origin, state, control, cost):
    m = oc.Model("scaled", stages=1)
    x, u = m.state("x", initial=origin), m.control("u", bounds=(-control, control))
    m.dynamics(x.next == x + state / control * u)
    m.minimize(cost * oc.sum_over_time(((x.next - origin) / state) ** 2 + (u / control) ** 2))
    controller = m.controller()
    controls = [controller([origin + error * state], t)[0] for t, error in enumerate([0, 0.1, -0.4, 9])]
    assert np.divide(controls, control) == pytest.approx([0, -0.05, 0.2, -1], abs=1e-6)


@pytest.mark.parametrize("backend", ["auto", "wasp"])
def test_a_control_that_rests_at_the_tip_of_a_norm_wakes_up(backend):
    m = oc.Model("thrifty", stages=1)
    x, u = m.state("x", initial=[0, 0]), m.control("u", size=2)
    m.dynamics(x.next == x + u)
    m.minimize(oc.sum_over_time(oc.norm(u) + x.next @ x.next))
    controller = m.controller(backend)
    for t in range(3):
        assert controller([0.1, 0.2], t) == pytest.approx([0, 0], abs=1e-4)
    assert controller([3, 4], 3) == pytest.approx([-2.7, -3.6], abs=1e-3)
