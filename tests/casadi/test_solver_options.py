"""The solvers' own options, signals, and limits of time and memory."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ocdsl as oc
from ocdsl.monitor import Monitor
from ocdsl.nlp.solvers import ipopt

SMALL = {"steps": 10, "scheme": "rk4"}


@pytest.fixture
def model():
    return oc.models.load("double_integrator")


@pytest.mark.parametrize("solver", ["ipopt", "cyipopt"])
def test_a_value_may_have_any_type_that_means_the_same(model, solver, capfd):
    options = {
        "max_cpu_time": 100,
        "max_iter": 1e3,
        "ipopt.tol": np.float32(1e-7),
        "mehrotra_algorithm": False,
    }
    assert model.solve("casadi", solver=solver, solver_options=options, **SMALL).status == "optimal"
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("options", [{"max_iter": 2**32}, {"max_iter": 1.5}, {"tol": -1}, {"tol": None}])
def test_a_value_that_ipopt_cannot_take_is_refused_in_silence(model, options, capfd):
    with pytest.raises(oc.ModelError, match=next(iter(options))):
        model.solve("casadi", solver_options=options, **SMALL)
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize("name", ["max_cpu_time", "max_wall_time"])
def test_ipopts_own_time_limits_are_named(model, name):
    assert name in model.solve("casadi", solver_options={name: 1e-9}, pure=True, **SMALL).message


def test_a_stray_options_file_changes_nothing(tmp_path, monkeypatch):
    (tmp_path / "bonmin.opt").write_text("bonmin.cutoff -1e9\nmax_iter 0\n")
    monkeypatch.chdir(tmp_path)
    sol = oc.models.load("fishing").solve("casadi", solver="bonmin", steps=6)
    assert sol.message.startswith("Bonmin finished")


def test_a_casadi_without_bonmin_says_so(model, monkeypatch):
    monkeypatch.setattr("casadi.has_nlpsol", lambda name: name != "bonmin")
    with pytest.raises(oc.UnsupportedError, match="this platform has no bonmin"):
        model.solve("casadi", solver="bonmin")


@pytest.mark.skipif(os.name == "nt", reason="sends SIGTERM")
@pytest.mark.parametrize("solver", ["ipopt", "fatrop", "cyipopt"])
def test_what_a_signal_handler_raises_gets_out_of_the_solver(model, solver, monkeypatch):
    monkeypatch.setattr(Monitor, "update", lambda *_, **__: signal.raise_signal(signal.SIGTERM))
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        with pytest.raises(SystemExit):
            model.solve("casadi", solver=solver, **SMALL)
    finally:
        signal.signal(signal.SIGTERM, before)


def test_an_exception_on_the_way_into_a_callback_gets_out_too(model, monkeypatch):
    calls, guarded = [], ipopt._on_progress

    def progress(*arguments):
        calls.append(None)
        if len(calls) == 2:
            raise TimeoutError
        return guarded(*arguments)

    monkeypatch.setattr(ipopt, "_on_progress", type(guarded)(progress))
    with pytest.raises(TimeoutError):
        model.solve("casadi", **SMALL)


def test_fatrop_gives_up_on_a_second_derivative_that_is_not_a_number():
    def solve(solver):
        m = oc.Model("cusp", horizon=1)
        x, u = m.state("x", initial=1), m.control("u")
        m.dynamics(x.dot == u)
        m.minimize(oc.integral(abs(u) ** 1.5 + (x - 1) ** 2 + x))
        return m.solve("casadi", solver=solver, steps=20).cost

    stdout = sys.stdout
    with ThreadPoolExecutor(3) as pool:
        costs = list(pool.map(solve, ["fatrop"] * 3))
    assert costs == pytest.approx([solve("ipopt")] * 3, rel=1e-6) and sys.stdout is stdout


@pytest.mark.parametrize("scheme", ["rk4", "radau", "trapezoid"])
def test_fatrop_needs_no_help_with_integrals_phases_or_a_free_time(scheme):
    m = oc.Model("two legs")
    x, u = m.state("x", initial=0), m.control("u")
    m.phase("first", duration=1).dynamics(x.dot == u)
    m.phase("second", duration=oc.free(1, bounds=(0.1, 5))).dynamics(x.dot == 2 * u)
    m.subject_to(oc.integral(u**2) <= 1)
    m.maximize(x.final - m.horizon)
    sol = m.solve("casadi", solver="fatrop", steps=8, scheme=scheme, pure=True)
    # By Cauchy and Schwarz it gets to the root of 1 + 4 d, whose slope is 1 at d = 3/4.
    assert sol.message == "Fatrop converged." and sol.cost == pytest.approx(0.25, rel=1e-5)


def test_a_mesh_that_cannot_fit_in_memory_is_refused(model, monkeypatch):
    monkeypatch.setattr("ocdsl.nlp.driver.memory_bytes", lambda: 4 * 2**30)
    with pytest.raises(oc.UnsupportedError, match="2,000,000 steps need about"):
        model.solve("casadi", steps=2_000_000)


def test_a_mesh_that_cannot_be_set_up_in_time_is_not_begun(model):
    sol = model.solve("casadi", steps=150_000, scheme="euler", time_limit=0.5)
    assert sol.status == "failed" and "to set up" in sol.message


def test_the_angle_of_a_zero_vector_is_zero_on_pyomo_too():
    m = oc.Model("angle", horizon=1)
    x, u, zero = m.state("x", initial=0), m.control("u"), m.parameter("zero", 0.0)
    m.dynamics(x.dot == u + oc.atan2(zero, zero))
    m.minimize(oc.integral(u**2) + (x.final - 1) ** 2)
    assert m.solve("pyomo", **SMALL).cost == pytest.approx(0.5)
