"""The examples of Gupta, Deshpande and Canova, against closed forms and an independent solver."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import ocdsl as oc

METHODS = pytest.mark.parametrize("method", ["dp", "trajectory"])


@METHODS
def test_the_static_qp_changes_as_published(method):
    # The paper prints -0.4 for the first entry of the linear term's change; its results are those of +0.4.
    m = oc.Model("static QP", stages=1)
    eps, x, z = m.parameter("eps", 0.0), m.state("x", initial=0), m.control("z", size=2)
    H, change = np.array([[6, 2], [2, 1]]), np.array([[0.5, 0.1], [0.1, 0.3]])
    linear = np.array([3, 5]) + eps * np.array([0.4, 0.2])
    m.dynamics(x.next == x + z[0])
    m.subject_to(z[1] == 0.3 * eps)
    m.minimize(oc.sum_over_time(z @ (H @ z + eps * (change @ z)) / 2 + linear @ z))

    old = m.solve("wasp", method=method)
    new, true = old.perturb({"eps": 1}), m.solve("wasp", method=method, parameters={"eps": 1})
    assert old["z"][0] == pytest.approx([-0.5, 0], abs=1e-8)
    assert new["z"][0] - old["z"][0] == pytest.approx([-0.125, 0.3], abs=1e-8)
    assert true["z"][0] == pytest.approx([-0.62, 0.3], abs=1e-8)
    assert new.stats["control_error"] == pytest.approx(0.005, rel=1e-3)
    multipliers = [-each.multipliers["z"][0, 1] for each in (old, new, true)]
    assert multipliers == pytest.approx([4, 4.2, 4.288], abs=1e-6)


@METHODS
def test_one_stage_of_allocation_changes_as_published(method):
    m = oc.models.load("allocation", weights=(5, 10))
    old, x = m.solve("wasp", method=method), 2.5
    change = old.perturb({"weights": [4.7, 10.4]}).policy([x]) - old.policy([x])
    true = m.solve("wasp", method=method, parameters={"weights": [4.7, 10.4]}).policy([x]) - old.policy([x])
    assert change / x == pytest.approx(-5 / 225, abs=1e-7)
    assert true / x == pytest.approx(4.7 / 15.1 - 1 / 3, abs=1e-7)


def test_the_allocation_policy_and_its_change_follow_the_closed_form():
    weights, moved = np.array([5.0, 4, 3, 10]), 1e-3 * np.array([-0.3, 0.2, 0.5, 0.4])
    sums, moved_sums = (np.cumsum(each[::-1])[::-1] for each in (weights, moved))
    old = oc.models.load("allocation").solve("wasp:dp")
    new, x = old.perturb({"weights": weights + moved}), np.linspace(0.5, 2.5, 9)
    assert old.cost == pytest.approx(-weights @ np.log(2.5 * weights / 22), abs=1e-9)
    for t in range(3):
        slope = (moved[t] * sums[t + 1] - weights[t] * moved_sums[t + 1]) / sums[t] ** 2
        assert old.policy(x, t)[:, 0] == pytest.approx(weights[t] / sums[t] * x, rel=1e-6)
        assert (new.policy(x, t) - old.policy(x, t))[:, 0] == pytest.approx(slope * x, rel=1e-3)
        exact = [-weights[t:] @ np.log(each * weights[t:] / sums[t]) for each in x]
        assert old.value(x, t) == pytest.approx(exact, abs=1e-7)


def cruise_optimum(start, v_ref, w_p, w_e, a_min, a_max):
    """As bounded least squares in the five accelerations."""
    matrix = np.vstack([np.sqrt(w_p) * np.tril(np.ones((5, 5)), -1), np.sqrt(w_e) * np.eye(5)])
    target = np.concatenate([np.full(5, np.sqrt(w_p) * (v_ref - start)), np.zeros(5)])
    return 2 * lsq_linear(matrix, target, (a_min, a_max), "bvls").cost


@METHODS
@pytest.mark.parametrize("noise", [0.1, 1.0])
def test_cruise_keeps_the_new_limits_and_closes_the_gap(method, noise):
    m, random = oc.models.load("cruise"), np.random.default_rng(1)
    old = m.solve("wasp", method=method)
    assert old.cost == pytest.approx(cruise_optimum(10, 12, 5, 1, -2, 2), abs=1e-8)
    for _ in range(10):
        moved = dict(
            zip(("v_ref", "w_p", "w_e"), [12, 5, 1] * (1 + random.choice([-0.1, 0.1], 3)), strict=True)
        )
        low, high = [-2, 2] + np.clip(noise * random.standard_normal(2), -1.8, 1.8)
        moved |= {"a_min": low, "a_max": high}
        new, best = old.perturb(moved), cruise_optimum(10, **moved)
        stale, fresh = (oc.simulate(m, each.policy, parameters=moved).cost for each in (old, new))
        assert new.success and new.cost == pytest.approx(fresh)
        assert -1e-8 <= fresh - best <= 0.1 * (stale - best)
        controls = np.concatenate([new.policy(np.linspace(5, 18, 131), t) for t in range(5)])
        assert low <= controls.min() and controls.max() <= high


@METHODS
@pytest.mark.parametrize(
    ("start", "steps", "cost"), [(1, 10, 0.68901660), (1.5, 20, 1.16026156), (2, 40, 1.63862568)]
)
def test_steering_agrees_with_the_table(method, start, steps, cost):
    m, grid = oc.models.load("steering"), {"grid": 41} if method == "dp" else {}
    sol = m.solve("wasp", method=method, steps=steps, scheme="heun", parameters={"start": [start, 0]}, **grid)
    assert sol.success and sol.cost == pytest.approx(cost, abs=1e-5)


def test_steering_needs_no_option():
    sol = oc.models.load("steering").solve("wasp")
    assert sol.status == "optimal" and sol.check.cost == pytest.approx(0.687630, abs=1e-4)
