"""Free horizons, against closed forms."""

import math

import numpy as np
import pytest

import ocdsl as oc


def test_the_double_integrator_is_within_two_percent_and_arrives():
    solution = oc.models.load("minimum_time").solve("hjb")
    s, v = np.random.default_rng(0).uniform(-1, 1, (2, 1000))
    side = np.sign(s + v * np.abs(v) / 2)
    exact = side * v + 2 * np.sqrt(side * s + v**2 / 2)
    assert np.mean(np.abs(solution.value(np.column_stack([s, v])) / exact - 1)) < 0.02
    assert solution.check.ok and solution.cost == pytest.approx(2, rel=1e-6)
    assert [part.cost for part in solution.trace if part.algorithm == "closed loop"][0] == pytest.approx(
        2, rel=0.02
    )
    assert max(abs(solution["s"][-1]), abs(solution["v"][-1])) <= 1e-6
    assert solution.policy([[0.8, 0.2], [-0.8, -0.2]]).ravel().tolist() == [-1, 1]


def test_given_steps_are_equal():
    solution = oc.models.load("minimum_time").solve("hjb", grid=101, steps=20, scheme="heun")
    assert solution.success and solution.cost == pytest.approx(2, rel=0.03)
    np.testing.assert_allclose(solution.t, np.linspace(0, solution.cost, 21))


def plane(obstacle):
    m = oc.Model("plane", horizon=oc.free(3.0))
    x, u = m.state("x", size=2, initial=[-1, 0]), m.control("u", size=2)
    m.dynamics(x.dot == u)
    m.subject_to(oc.norm(u) <= 1, oc.norm(x.final - np.array([1, 0])) <= 0.1)
    if obstacle:
        m.subject_to(oc.norm(x) >= 0.5)
    m.minimize(oc.integral(1))
    return m


def test_a_path_goes_around_an_obstacle():
    solution = plane(obstacle=True).solve("hjb", domain={"x": (-1.5, 1.5)}, grid=61, pure=True)
    tangents_and_arc = math.sqrt(3) + math.pi / 6 - 0.1
    assert solution.check.ok and solution.feasibility_tol == 1e-6
    assert tangents_and_arc <= solution.cost < 1.02 * tangents_and_arc
    assert solution.value([0.1, 0.1]) == math.inf and solution.value([1.02, 0]) == pytest.approx(0, abs=1e-6)


def test_newton_on_the_sphere_agrees_with_the_other_minimizers():
    m, x = plane(obstacle=False), np.random.default_rng(1).uniform(-1.4, 0.5, (200, 2))
    options = {"domain": {"x": (-1.5, 1.5)}, "grid": 41, "order": 1, "pure": True}
    sphere = m.solve("hjb", minimizer="sphere_newton", **options)
    assert sphere.success and sphere.stats["sectors"]
    np.testing.assert_allclose(sphere.value(x), np.linalg.norm(x - [1, 0], axis=1) - 0.1, rtol=0.1)
    for minimizer in ("semismooth_newton", "chambolle_pock"):
        np.testing.assert_allclose(
            m.solve("hjb", minimizer=minimizer, **options).value(x), sphere.value(x), atol=1e-4
        )


def drifting(start, longest=math.inf):
    m = oc.Model("drift", horizon=oc.free(0.5, bounds=(0.1, longest)))
    x, u = m.state("x", initial=start, final=0), m.control("u", bounds=(-0.5, 0.5))
    m.dynamics(x.dot == 1 + u)
    m.minimize(2 * m.horizon + 1)
    return m.solve("hjb", domain={"x": (-2, 2)})


def test_the_value_is_infinite_downstream_of_the_target():
    values = drifting(None).value([-1.5, -0.3, 0.1, 1, 2])
    np.testing.assert_allclose(values, [3, 1.4, math.inf, math.inf, math.inf], atol=2e-3)
    assert drifting(1.0).status == "infeasible"


def test_the_bounds_of_the_horizon_hold():
    assert drifting(-1.5, longest=0.7).status == "infeasible"
    held_back = drifting(-0.09)  # at full speed it would arrive after 0.06
    assert held_back.status == "optimal" and held_back.cost == pytest.approx(2 * 0.1 + 1)
