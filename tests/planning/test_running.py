"""Budgets, guesses, stopping early, and bad input."""

import signal

import numpy as np
import pytest

import ocdsl as oc
from ocdsl.backends.planning.rollouts import rollout
from ocdsl.monitor import Monitor


def model(cost=lambda x, u: (x.final - 0.3) ** 2, control=None, **state):
    m = oc.Model("integrator", horizon=1.0)
    x, u = m.state("x", initial=0, **state), m.control("thrust", **control or {"bounds": (-1, 1)})
    m.dynamics(x.dot == u)
    m.minimize(cost(x, u))
    return m


def test_a_run_is_the_same_again_and_on_two_threads(monkeypatch):
    zermelo = oc.models.load("zermelo")
    first = zermelo.solve("planning", steps=6, budget=200)
    monkeypatch.setattr(rollout, "SHARED_WORK", 0)
    second = zermelo.solve("planning", steps=6, budget=200)
    assert first.stats["rollouts"] == second.stats["rollouts"]
    assert np.array_equal(first["heading"], second["heading"])


def test_the_history_falls_to_the_cost():
    solution = oc.models.load("steering").solve("planning:sop", budget=3000)
    nodes, costs = solution.stats["history_nodes"].T
    assert len(nodes) > 3
    assert (np.diff(nodes) > 0).all()
    assert (np.diff(costs) < 0).all()
    assert costs[-1] == pytest.approx(solution.cost, abs=1e-12)


def test_a_guess_is_the_first_incumbent():
    needle = model(lambda x, u: oc.integral(oc.where(abs(u - 0.123456) < 1e-7, 0, 1)))
    assert needle.solve("planning:sop", budget=50).cost == pytest.approx(1)
    found = needle.solve("planning:sop", budget=50, guess={"thrust": 0.123456})
    assert found.cost == 0
    assert needle.solve("planning:op", budget=50, guess=found).cost == 0


def test_a_time_limit_returns_the_best_so_far():
    solution = model().solve("planning:sop", budget=10**6, time_limit=1e-6)
    assert solution.success
    assert solution.stats["nodes"] < 10**6
    assert "time limit" in solution.message


def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    update = Monitor.update

    def interrupt(monitor, done=None, total=None, cost=None):
        update(monitor, done, total, cost)
        if done and done > 500 and not monitor.interrupted:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(Monitor, "update", interrupt)
    solution = model().solve("planning:sop", budget=10**6)
    assert solution.success
    assert 500 < solution.stats["nodes"] < 1000
    assert "Ctrl-C" in solution.message


def test_the_pure_method_refuses_a_box_and_refinement():
    with pytest.raises(oc.UnsupportedError, match="'thrust' is unbounded"):
        model(control={"bounds": (0, None)}).solve("planning", pure=True)
    with pytest.raises(oc.UnsupportedError, match="refine"):
        model().solve("planning", pure=True, refine=True)


@pytest.mark.parametrize("method", ["op", "sop", "sopms"])
@pytest.mark.parametrize(
    "cost",
    [
        lambda x, u: oc.sqrt(x.final - 0.3),
        lambda x, u: oc.max_over_time((oc.sqrt(u - 0.3) - 0.5) ** 2),
        lambda x, u: oc.exp(-5000 * (x.final - 0.3)) + abs(x.final - 0.3),
    ],
)
def test_nan_and_overflow_lose_a_node_and_not_the_search(method, cost):
    solution = model(cost).solve("planning", method=method, steps=2, budget=3000)
    assert solution.success
    assert solution.stats["lost_rollouts"] > 0
    assert 0 <= solution.cost < 0.1
    assert solution.lower_bound is None


def test_nan_everywhere_is_a_failure():
    solution = model(lambda x, u: oc.log(x.final - 5)).solve("planning", steps=3, budget=100)
    assert solution.status == "failed"
    assert "NaN" in solution.message


def test_finding_nothing_feasible_is_not_called_a_proof():
    solution = model(final=1.5).solve("planning", steps=3, budget=200)
    assert (solution.status, solution.success, solution.lower_bound) == ("failed", False, None)
    assert solution.stats["least_violation"] == pytest.approx(0.5, abs=1e-6)
    assert "missed by 0.5" in solution.message
    assert "may still exist" in solution.message


def test_trying_every_sequence_is_a_proof():
    solution = model(control={"values": [0, 1]}, final=0.5).solve("planning", steps=3)
    assert solution.status == "infeasible"


def test_a_budget_too_large_for_memory_is_refused():
    with pytest.raises(oc.ModelError, match=r"memory.*budget of at most"):
        model().solve("planning", budget=10**13)


@pytest.mark.parametrize(
    "options",
    [
        *({"budget": budget} for budget in (0, -3, 2.5, "many", True, float("nan"), float("inf"))),
        *({"lipschitz": value} for value in (-1, "steep", float("nan"), [1, 2], {"thrst": 1}, {"x": 1})),
        {"refine": "yes"},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(oc.ModelError, match=next(iter(options))):
        model().solve("planning", steps=3, **options)
