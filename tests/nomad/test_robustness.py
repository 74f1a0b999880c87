"""Bad input, failures and interruptions."""

import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import psutil
import pytest

import ocdsl as oc
from ocdsl.backends.nomad.mads import blackbox
from ocdsl.backends.nomad.mads import client as mads
from ocdsl.backends.nomad.mads.client import Region, minimise
from ocdsl.backends.nomad.mads.segment import Segment

QUICK = {"steps": 10, "budget": 12}
BEST = 9 - 19.2


def staircase():
    m = oc.Model("staircase", horizon=1.0)
    x, u = m.state("x", initial=0, bounds=(-8, 8)), m.control("u", bounds=(-10, 10))
    held = m.control("held", bounds=(0, 0))
    m.dynamics(x.dot == u + held)
    m.minimize(oc.integral(u**2) - 6.4 * oc.floor(x.final))
    return m


def after_calls(monkeypatch, count, action):
    """Run something inside the blackbox, when NOMAD has been running for a few segments."""
    join, calls = Segment.join, iter(range(10**6))

    def hooked(self, task, monitor):
        if next(calls) == count:
            action()
        return join(self, task, monitor)

    monkeypatch.setattr(Segment, "join", hooked)


@pytest.mark.parametrize("method", ["hybrid", "direct"])
def test_a_guess_outside_equal_bounds_and_silence(method, capfd, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = QUICK if method == "hybrid" else {"steps": 1}
    sol = staircase().solve(
        "nomad", method=method, guess={"x": 1e9, "u": -99, "held": 3}, seed=2**32 - 1, **options
    )
    assert sol.success and sol.cost == pytest.approx(BEST, abs=1e-2)
    assert capfd.readouterr() == ("", "") and not os.listdir(tmp_path)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"guess": {"u": np.nan}}, "NaN"),
        ({"knots": [np.nan]}, "finite times"),
        ({"knots": "middle"}, "finite times"),
        ({"knots": [1.5]}, "outside the horizon"),
        ({"budget": 0}, "at least 1"),
        ({"budget": 2.5}, "whole number"),
        ({"workers": -1}, "at least 1"),
    ],
)
def test_bad_options(options, complaint):
    with pytest.raises(oc.ModelError, match=complaint):
        staircase().solve("nomad", **options)


def test_a_cost_with_no_value_in_places():
    m = oc.Model("root", horizon=1.0)
    x, u = m.state("x", initial=1), m.control("u", bounds=(-10, 10))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2) - 10 * oc.floor(oc.sqrt(x.final)))
    assert m.solve("nomad", steps=10).cost == pytest.approx(9 - 20, abs=1e-4)


def test_an_exception_in_the_blackbox_surfaces(monkeypatch):
    after_calls(monkeypatch, 6, lambda: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        staircase().solve("nomad", **QUICK)


def test_failed_segments_are_infeasible_points_and_bring_another_knot(monkeypatch):
    join = Segment.join

    def long_ones_fail(self, task, monitor):
        leg = join(self, task, monitor)
        whole = len(leg.trajectory.arcs[0].t) > 10
        return replace(leg, converged=False, stalled=True) if whole else leg

    monkeypatch.setattr(Segment, "join", long_ones_fail)
    sol = staircase().solve("nomad", steps=10, budget=24)
    assert sol.stats["knots"] == [0.5, 1] and 5 <= sol.stats["failed_evaluations"] < 12
    assert sol.cost == pytest.approx(BEST, abs=1e-4)


def test_ctrl_c_returns_the_best_so_far(monkeypatch, capfd):
    after_calls(monkeypatch, 6, lambda: signal.raise_signal(signal.SIGINT))
    sol = staircase().solve("nomad", steps=200, budget=10**6)
    assert sol.status == "feasible" and "Ctrl-C" in sol.message and len(sol.t) == 201
    assert sol.cost == pytest.approx(BEST, abs=1e-4)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("method", ["hybrid", "direct"])
def test_a_time_limit_returns_a_path_on_the_mesh_asked_for(method):
    sol = staircase().solve("nomad", method=method, steps=200, budget=10**6, time_limit=1e-3)
    assert sol.status == "feasible" and "time limit" in sol.message and len(sol.t) == 201


def test_workers_end_when_their_parent_is_killed():
    script = """
import time
import ocdsl as oc
from ocdsl.backends.nomad.mads.workers import Workers

join = Workers.join

def hang_once_started(self, index, tasks, monitor):
    legs = join(self, index, tasks, monitor)
    if self.used > 1 and len(tasks) > 1:
        print("started", flush=True)
        time.sleep(300)
    return legs

Workers.join = hang_once_started
oc.models.load("harbour").solve("nomad", workers=2)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "started\n"
            children = psutil.Process(process.pid).children(recursive=True)
        finally:
            process.kill()
    left = [child for child in psutil.wait_procs(children, 5)[1] if child.status() != psutil.STATUS_ZOMBIE]
    for child in left:
        child.kill()
    assert len(children) >= 2 and not left


def test_memory_is_bounded(monkeypatch):
    monkeypatch.setattr(blackbox, "MEMORY", 5)
    evaluate, sizes = blackbox.Blackbox.evaluate, []

    def watched(self, proposals, monitor):
        sizes.append(max(len(self.recent), len(self.leaders), *map(len, self._legs)))
        return evaluate(self, proposals, monitor)

    monkeypatch.setattr(blackbox.Blackbox, "evaluate", watched)
    sol = staircase().solve("nomad", steps=5, budget=40)
    assert sol.stats["evaluations"] == 40 and max(sizes) == 5


def visited(seed, start=(7.0, np.nan, 2.0)):
    points = []

    def bowl(block):
        points.extend(block.tolist())
        return [(np.nan if x > 0.9 else (x - 0.3) ** 2 + (y + 40) ** 2, 0.0) for x, y, _ in block]

    region = Region(np.array([0, -np.inf, 1]), np.array([1, np.inf, 1]), np.array([0.3, 1, 1]))
    assert minimise(bowl, np.array(start), region, precision=1e-4, seed=seed, stop=lambda: False)
    return points


def test_mads_from_a_start_outside_and_without_a_value():
    points = visited(1)
    assert np.linalg.norm(np.array(points) - [0.3, -40, 1], axis=1).min() < 1e-2
    assert points == visited(1) != visited(2)


def test_nomad_ending_abruptly_is_an_error_and_not_our_end(monkeypatch):
    monkeypatch.setattr(mads, "_parameters", lambda *_: ["NO_SUCH_PARAMETER 1"])
    with pytest.raises(oc.Error, match="NOMAD"):
        visited(0)
