"""What every registered backend owes its users. Registering a backend is enough to have it tested."""

import os
import signal
import sys
import threading
import time

import numpy as np
import pytest

import ocdsl as oc
from ocdsl import registry
from ocdsl.clock import kernel_seconds

pytestmark = pytest.mark.parametrize("backend", registry.names())
ACCURACY = 2e-3


@pytest.fixture
def steering(backend):
    if backend == "highs":
        pytest.skip("these models are not linear; tests/exact holds the same checks for linear ones")
    return oc.models.load("steering")


def test_it_solves_the_shared_discrete_problem_silently(backend, steering, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sol = steering.solve(backend, steps=10, scheme="heun")
    assert sol.success and sol.check.ok and sol.message
    assert 0.68901660 - 1e-6 < sol.cost < 0.68901660 + ACCURACY
    assert sol.lower_bound is None or sol.lower_bound <= 0.68901660 + 1e-8
    assert sol.t == pytest.approx(np.linspace(0, 1, 11)) and sol["x"].shape == (11, 2)
    assert sol["a"][-1] == sol["a"][-2] and sol.stats["seconds"] > 0 and sol.stats["iterations"] >= 0
    assert capfd.readouterr() == ("", "") and not list(tmp_path.iterdir())
    sol.save("s")
    assert np.array_equal(oc.load("s")["x"], sol["x"]) and len(oc.load("s").plot().axes) == 3


def test_it_takes_parameters_and_another_backends_result(backend, steering):
    guess = steering.solve("casadi", steps=7, scheme="radau")
    sol = steering.solve(backend, steps=10, scheme="heun", parameters={"start": [2, 0]}, guess=guess)
    assert sol.success and sol.cost == pytest.approx(1.63954262, abs=ACCURACY)
    polished = steering.solve("casadi", steps=10, scheme="heun", parameters={"start": [2, 0]}, guess=sol)
    assert polished.cost == pytest.approx(1.63954262, abs=1e-6)


def test_a_maximised_cost_keeps_its_sign(backend):
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=0), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u)
    m.maximize(1 + x.final - oc.integral(0.75 * abs(u) if backend == "highs" else u**2))
    sol = m.solve(backend, steps=4, scheme="euler")
    assert sol.success and (sol.cost, sol.check.cost) == pytest.approx((1.25, 1.25), abs=ACCURACY)
    assert sol.lower_bound is None and (sol.upper_bound is None or sol.upper_bound >= 1.25 - 1e-9)


def test_an_infeasible_model_is_not_a_success(backend):
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=0, final=3), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(abs(u) if backend == "highs" else u**2))
    sol = m.solve(backend, steps=4, scheme="euler")
    assert not sol.success and sol.status in ("infeasible", "failed") and sol.message


def test_a_spent_time_limit_returns_a_status(backend, steering):
    sol = steering.solve(backend, steps=10, scheme="heun", time_limit=1e-9)
    assert sol.status != "infeasible" and (sol.cost >= 0.68901660 - 1e-6 or not sol.success)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_returns_the_best_so_far(backend, steering, monkeypatch):
    kind = type(registry.get(backend))
    solve = kind.solve

    def interrupted(self, problem, request):
        if not request.monitor.interrupted:
            os.kill(os.getpid(), signal.SIGINT)
        return solve(self, problem, request)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    monkeypatch.setattr(kind, "solve", interrupted)
    sol = steering.solve(backend, steps=10, scheme="heun")
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert sol.stats["interrupted"] and sol.status != "infeasible"


def test_it_answers_for_every_library_model(backend, library):
    for explanation in library:
        assert (backend in explanation.accepted) != bool(explanation.refusals.get(backend))


@pytest.fixture(scope="module")
def library():
    return [oc.models.load(name).explain() for name in oc.models.names()]


def test_a_model_that_is_too_large_for_the_time_limit_returns_in_time(backend):
    def battery(hours):
        prices = 45 + 20 * np.sin(np.arange(hours) / 4) + 8 * np.random.default_rng(0).standard_normal(hours)
        m = oc.Model(stages=hours)
        energy = m.state("energy", initial=0, bounds=(0, 366))
        buy, sell = m.control("buy", bounds=(0, 50)), m.control("sell", bounds=(0, 36.6))
        m.dynamics(energy.next == energy + 0.9 * buy - sell / 0.9)
        m.minimize(oc.sum_over_time(m.series("price", prices) * (buy - sell)))
        return m

    m, limit = battery(8760), 1.0
    if backend not in m.explain().accepted:
        pytest.skip("it does not take this model")
    start, compiled = time.perf_counter(), kernel_seconds()
    sol = m.solve(backend, time_limit=limit)
    assert time.perf_counter() - start - (kernel_seconds() - compiled) <= 2 * limit + 5
    assert sol.status not in ("infeasible", "unbounded")
