"""Controls from finite sets: sum-up rounding, and Bonmin."""

import itertools
import signal

import numpy as np
import psutil
import pytest

import ocdsl as oc
from ocdsl.nlp.solvers import bonmin


def test_fishing_is_binary_and_near_its_relaxation():
    sol = oc.models.load("fishing").solve("casadi")
    assert sol.check.ok and set(sol["w"]) == {0.0, 1.0}
    assert sol.stats["relaxed_cost"] == pytest.approx(1.34408, abs=2e-5)
    assert sol.stats["relaxed_cost"] < sol.cost < 1.3450


def test_a_set_that_enters_nonlinearly_is_mixed_and_not_interpolated():
    m = oc.Model("gears", horizon=1.0)
    x, u = m.state("x", initial=0, final=0.5), m.control("u", values=[0, 1, 3])
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2))
    sol = m.solve("casadi")
    assert sol.check.ok and set(sol["u"]) == {0.0, 1.0}
    assert (sol.cost, sol.stats["relaxed_cost"]) == pytest.approx(
        (0.5, 0.5), abs=1e-6
    )  # a range would give 0.25


def test_rounding_keeps_a_constraint_between_two_switches():
    m = oc.Model("two pumps", horizon=1.0)
    x = m.state("x", initial=[0, 0])
    a, b = m.control("a", values=[0, 1]), m.control("b", values=[0, 1])
    m.dynamics(x.dot == oc.vector(a, b))
    m.subject_to(a + b <= 1)
    m.minimize(oc.sum((x.final - 1) ** 2))
    sol = m.solve("casadi", steps=20, scheme="euler")
    assert sol.success and sol.cost == pytest.approx(0.5, abs=1e-7)


@pytest.mark.parametrize("values", [(0, 1), (-1, 0.5, 2)])
def test_bonmin_matches_enumeration(values):
    m = oc.Model("choices", stages=6)
    x, u = m.state("x", initial=0.3), m.control("u", values=values)
    m.dynamics(x.next == 0.8 * x + u)
    m.minimize(oc.sum_over_time((x - 1.7) ** 2 + 0.3 * u))

    def cost(controls):
        states = np.array(list(itertools.accumulate(controls, lambda x, u: 0.8 * x + u, initial=0.3)))
        return ((states[:-1] - 1.7) ** 2).sum() + 0.3 * sum(controls)

    sol = m.solve("casadi", solver="bonmin")
    assert sol.status == "optimal" and set(sol["u"]) <= set(values)
    assert sol.cost == pytest.approx(min(map(cost, itertools.product(values, repeat=6))), abs=1e-7)


@pytest.mark.skipif(not psutil.POSIX, reason="sends SIGINT")
def test_bonmin_still_searches_after_ctrl_c(monkeypatch):
    m, wait, calls = oc.models.load("fishing"), bonmin.wait, itertools.count(1)

    def interrupt(futures, timeout):
        if next(calls) == 40:  # two seconds in; a terminal signals the children too
            for child in psutil.Process().children():
                if "popen_loky" in " ".join(child.cmdline()):
                    child.send_signal(signal.SIGINT)
            signal.raise_signal(signal.SIGINT)
        return wait(futures, timeout)

    monkeypatch.setattr(bonmin, "wait", interrupt)
    sol = m.solve("casadi", solver="bonmin", steps=60, time_limit=60)
    assert sol.status == "feasible" and sol.stats["interrupted"] and set(sol["w"]) == {0.0, 1.0}
    assert m.solve("casadi", solver="bonmin", steps=6).message.startswith("Bonmin finished")


def test_rounding_that_cannot_meet_the_end_says_so():
    m = oc.Model("odd", horizon=1.0)
    x, u = m.state("x", initial=0, final=0.55), m.control("u", values=[0, 1])
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(x))
    sol = m.solve("casadi", steps=10, scheme="euler")
    assert not sol.success and "after rounding" in sol.message
    assert m.solve("casadi").cost == pytest.approx(0.55**2 / 2, abs=1e-6)
