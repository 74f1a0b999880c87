import math
import os
import sys
from pathlib import Path

import numpy as np
import pytest

import ocdsl as oc


@pytest.mark.parametrize(
    ("name", "steps", "scheme", "cost"),
    [
        ("double_integrator", 100, "euler", 2.4798386),
        ("double_integrator", 1000, "euler", 2.4105685),
        ("steering", 10, "heun", 0.68901660),
        ("steering", 20, "heun", 0.68820194),
        ("steering", 40, "heun", 0.68767558),
    ],
)
def test_reference_values_of_discrete_problems(name, steps, scheme, cost):
    solution = oc.models.load(name).solve("pyomo", steps=steps, scheme=scheme)
    assert solution.status == "optimal" and solution.cost == pytest.approx(cost, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("brachistochrone", 0.312480130),
        ("bryson_denham", 4),
        ("orbit_raising", 1.5252777),
        ("steering", 0.687630),
    ],
)
def test_classics_with_no_options(name, cost, capfd):
    solution = oc.models.load(name).solve("pyomo")
    assert solution.cost == pytest.approx(cost, rel=1e-5) and solution.check.ok
    assert capfd.readouterr() == ("", "")


def test_windshear():
    solution = oc.models.load("windshear").solve("pyomo", steps=40, scheme="heun")
    assert solution.cost == pytest.approx(500.890, abs=0.01)


def test_infeasible():
    solution = oc.models.load("double_integrator").solve("pyomo", parameters={"a": 2.3})
    assert solution.status == "infeasible" and not solution.success


def move(sign=1):
    """The optimum is u = target / 2, at a cost of weight * target**2 / 2."""
    m = oc.Model("move", horizon=2.0)
    x, u = m.state("x", initial=0, final=m.parameter("target", 3.0)), m.control("dual")
    m.dynamics(x.dot == u)
    (m.minimize if sign > 0 else m.maximize)(sign * m.parameter("weight", 1.0) * oc.integral(u**2))
    return m


def test_parameters_change_without_writing_the_model_again(monkeypatch):
    m = move()
    assert m.solve("pyomo", steps=5, scheme="rk4").cost == pytest.approx(4.5)
    monkeypatch.setattr("ocdsl.backends.pyomo.bundled.NLWriter", None)
    solution = m.solve("pyomo", steps=5, scheme="rk4", parameters={"target": 2, "weight": 5})
    assert solution.cost == pytest.approx(10)
    assert solution.sensitivity("target") == pytest.approx(10)
    np.testing.assert_allclose(solution.costate("x"), -10, rtol=1e-7)


def phases_with_a_jump():
    m = oc.Model("two legs")
    x, u = m.state("x", initial=0, final=4), m.control("u")
    first, second = m.phase("first", 1.0), m.phase("second", oc.free(1.0))
    first.dynamics(x.dot == u)
    first.jump(x.next == x + 1)
    second.dynamics(x.dot == 2 * u)
    m.minimize(oc.integral(u**2) + second.duration)
    return m, 2 * math.sqrt(9 / 4) - 1 / 4  # 9 / (1 + 4 T) + T at its least


def dae():
    m = oc.Model("dae", horizon=1.0)
    x, u, z = m.state("x", initial=0, final=1), m.control("u"), m.algebraic("z")
    m.dynamics(x.dot == z, z + z**3 == u)
    m.minimize(oc.integral(u**2))
    return m, 4.0


def rate_limit():
    m = oc.Model("rate", horizon=1.0)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == u)
    m.subject_to(u.initial == 0, u.dot <= 3)
    m.maximize(x.final)
    return m, 1.5


def integral_and_periodic():
    m = oc.Model("ring", horizon=1.0)
    x, u = m.state("x"), m.control("u")
    m.dynamics(x.dot == u)
    m.subject_to(x.initial == x.final, oc.integral(x * oc.sin(2 * np.pi * m.t)) == 1, oc.integral(x) == 0)
    m.minimize(oc.integral(u**2))
    return m, 8 * np.pi**2  # x = 2 sin(2 pi t)


def stages_of_a_vector():
    m = oc.Model("stages", stages=4)
    x, u = m.state("x", initial=[0, 0], final=[4, 8]), m.control("u", size=2)
    m.dynamics(x.next == x + u)
    m.minimize(oc.sum_over_time(u @ u))
    return m, 20.0


def peak_and_fuel():
    m = oc.Model("peak", horizon=2.0)
    x, u = m.state("x", initial=0, final=-3), m.control("u")
    m.dynamics(x.dot == u)
    m.minimize(oc.max_over_time(abs(u)) + oc.integral(abs(u)))
    return m, 4.5


def no_constraint_but_the_dynamics():
    m = oc.Model("drift", horizon=1.0)
    x = m.state("x", initial=1)
    m.dynamics(x.dot == -x)
    m.subject_to(m.parameter("spare", 1.0) >= 0)
    m.minimize(x.final)
    return m, math.exp(-1)


@pytest.mark.parametrize(
    "build",
    [
        *(phases_with_a_jump, dae, rate_limit, integral_and_periodic, stages_of_a_vector, peak_and_fuel),
        no_constraint_but_the_dynamics,
    ],
)
def test_the_whole_language(build):
    m, cost = build()
    solution = m.solve("pyomo")
    assert solution.cost == pytest.approx(cost, rel=2e-6) and solution.check.ok
    assert m.to_pyomo().nconstraints() > 0


@pytest.mark.parametrize("scheme", ["rk4", "heun", "implicit_euler", "trapezoid", "hermite_simpson", "radau"])
def test_every_scheme_gives_the_same_nlp_as_casadi(scheme):
    m = oc.models.load("orbit_raising")
    costs = [m.solve(backend, steps=12, scheme=scheme).cost for backend in ("pyomo", "casadi")]
    assert costs[0] == pytest.approx(costs[1], rel=1e-7)


def test_erf_is_refused():
    m = oc.Model("erf", horizon=1.0)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == oc.erf(u))
    m.minimize(oc.integral(u**2))
    with pytest.raises(oc.UnsupportedError, match=r"no error function, for erf\(u\)"):
        m.solve("pyomo")


@pytest.mark.parametrize(("solver", "message"), [("ipopy", "Did you mean 'ipopt'"), (3, "must be a name")])
def test_a_solver_that_is_not_there(solver, message, capfd):
    with pytest.raises(oc.ModelError, match=message):
        move().solve("pyomo", solver=solver)
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def installed(tmp_path, monkeypatch):
    if os.name == "nt":
        pytest.skip("the stand-in solver is a shell script")
    program = tmp_path / "standin"
    program.write_text(
        f'#!/bin/sh\nexec "{sys.executable}" "{Path(__file__).with_name("ampl_solver.py")}" "$@"\n'
    )
    program.chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return program


@pytest.mark.parametrize("sign", [1, -1])
def test_an_installed_solver(installed, sign, capfd):
    m, options = move(sign), {"steps": 4, "scheme": "euler"}
    solution = m.solve("pyomo", solver="standin" if sign > 0 else str(installed), **options)
    assert solution.status == "optimal" and solution.cost == pytest.approx(sign * 4.5)
    assert solution.sensitivity("target") == pytest.approx(sign * 3)
    np.testing.assert_allclose(solution.costate("x"), m.solve("casadi", **options).costate("x"), rtol=1e-6)
    assert capfd.readouterr() == ("", "")


def test_an_installed_solver_that_crashes(installed):
    solution = move().solve("pyomo", solver="standin", solver_options={"crash": 1}, steps=4, scheme="euler")
    assert solution.status == "failed" and "out of licences" in solution.message
