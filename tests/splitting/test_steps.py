"""A controller's native step agrees with a full solve."""

import numpy as np
import pytest

import ocdsl as oc

A, B = np.array([[1, 0.2], [0, 0.95]]), np.array([0.02, 0.2])


def cart(kind, start=(0.0, 0.0)):
    m = oc.Model("cart", stages=12)
    x, u = m.state("x", initial=np.array(start), bounds=(None, [np.inf, 0.6])), m.control("u", bounds=(-1, 1))
    m.dynamics(x.next == A @ x + B * u)
    error = x - oc.vector(m.parameter("goal", 2.0), 0)
    effort = {
        "square": m.parameter("price", 0.1) * u**2,
        "fuel": 0.3 * abs(u) + 0.01 * u**2,
        "norm": 0.1 * u**2,
    }[kind]
    m.minimize(oc.sum_over_time((oc.norm(error) if kind == "norm" else error @ error) + effort))
    return m


@pytest.mark.parametrize("kind", ["square", "fuel", "norm"])
def test_each_step_is_the_full_solve_without_one(kind, monkeypatch):
    controller, x, rng = cart(kind).controller("splitting"), np.zeros(2), np.random.default_rng(0)
    controller(x)
    backend = type(controller._first.engine.job.backend)
    for k in range(1, 12):
        goal = {"goal": 2.0 if k < 6 else -1.0}
        with monkeypatch.context() as patch:
            patch.setattr(backend, "solve", None)
            u = controller(x, t=k, parameters=goal)
        full = cart(kind, x).solve("splitting", parameters=goal)
        assert u[0] == pytest.approx(full["u"][0], abs=1e-4) and controller.plan.cost == pytest.approx(
            full.cost
        )
        x = np.minimum(A @ x + B * u + 0.02 * rng.normal(size=2), [np.inf, 0.6])


def test_a_new_weight_a_start_beyond_a_bound_and_no_way_back():
    controller = cart("square").controller("splitting")
    controller([0, 0])
    full = cart("square").solve("splitting", parameters={"price": 30})
    assert controller([0, 0], parameters={"price": 30}) == pytest.approx(full["u"][0], abs=1e-6)
    assert controller([0, 0.7]) == pytest.approx((0.6 - 0.95 * 0.7) / 0.2, abs=1e-6)
    assert controller.plan.success and not controller.fell_back
    with pytest.warns(RuntimeWarning, match="infeasible"):
        controller([0, 5.0])
    assert controller.fell_back and controller.plan["x"][0, 1] == 0.7
