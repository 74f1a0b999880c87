"""A solve that cannot succeed says why, in the user's names."""

import os
import signal

import pytest

import ocdsl as oc
from ocdsl.monitor import Monitor


@pytest.mark.parametrize(
    "options", [{}, {"steps": 2000, "scheme": "euler"}, {"steps": 30, "solver": "fatrop"}]
)
def test_too_weak_a_force_is_infeasible(options):
    sol = oc.models.load("double_integrator", a=2.3).solve("casadi", **options)
    assert sol.status == "infeasible" and not sol.success
    assert all(part in sol.message for part in ("bounds on u", "final value of s", "final value of v"))


def test_a_force_that_is_just_enough_is_found():
    assert oc.models.load("double_integrator", a=2.415).solve("casadi").check.ok


def test_only_the_constraints_that_conflict_are_named():
    m = oc.Model("too far", horizon=1.0)
    x, y = m.state("x", initial=0, final=2), m.state("y", initial=0, final=1)
    u, w = m.control("u", bounds=(-9, 9)), m.control("w")
    m.dynamics(x.dot == u, y.dot == w + oc.sin(x))
    m.subject_to(u**2 + 0.1 * x**2 <= 1, name="motor")
    m.subject_to(x + y <= 10, name="fence")
    m.minimize(oc.integral(u**2 + w**2))
    sol = m.solve("casadi")
    named = sol.message.split(". At the last")[0]
    assert sol.status == "infeasible" and "'motor'" in named and "final value of x" in named
    assert "fence" not in named and "value of y" not in named and "bounds on u" not in named


def test_a_start_that_breaks_a_constraint_is_named():
    m = oc.Model("inside", horizon=1.0)
    x, u = m.state("x", initial=0.5), m.control("u")
    m.dynamics(x.dot == u)
    m.subject_to(x**2 >= 1, name="keep out")
    m.minimize(oc.integral(u**2))
    sol = m.solve("casadi")
    assert sol.status == "infeasible" and "keep out" in sol.message


def test_an_unbounded_cost():
    m = oc.Model("no limit", horizon=1.0)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == u)
    m.maximize(x.final)
    assert m.solve("casadi").status == "unbounded"


def test_a_guess_at_which_the_model_is_undefined_is_mended():
    m = oc.Model("cake", horizon=1.0)
    x, u = m.state("x", initial=1, final=0), m.control("u")
    m.dynamics(x.dot == -u)
    m.maximize(oc.integral(oc.sqrt(u) + oc.log(u)))
    assert m.solve("casadi").cost == pytest.approx(1.0, abs=1e-7)


def test_an_expression_that_is_never_defined_is_named_with_its_time():
    m = oc.Model("undefined", horizon=1.0)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == u + oc.sqrt(0.5 - m.t))
    m.minimize(oc.integral(u**2))
    sol = m.solve("casadi")
    assert sol.status == "failed"
    assert "sqrt" in sol.message and "dynamics of x" in sol.message and "t = 0.5" in sol.message


def test_a_dae_of_higher_index():
    with pytest.raises(oc.Error, match="index"):
        m = oc.Model("rod", horizon=1.0)
        x, v = m.state("x", initial=1), m.state("v", initial=0)
        u, z = m.control("u"), m.algebraic("z")
        m.dynamics(x.dot == v, v.dot == u - z * x, x**2 - 1 == 0)
        m.minimize(oc.integral(u**2))
        m.solve("casadi")


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"solver": "ipop"}, "ipopt"),
        ({"smoothing": -1}, "positive"),
        ({"solver_options": 3}, "dict"),
        ({"solver_options": {"max_itr": 3}}, "max_itr"),
        ({"solver_options": {"max_itr": 3}, "solver": "cyipopt"}, "max_itr"),
        ({"solver_options": {"max_itr": 3}, "solver": "fatrop"}, "max_itr"),
        ({"solver_options": {"max_itr": 3}, "solver": "bonmin"}, "max_itr"),
        ({"method": "single_shooting", "scheme": "radau"}, "step scheme"),
    ],
)
def test_bad_options(options, text):
    with pytest.raises(oc.ModelError, match=text):
        oc.models.load("double_integrator").solve("casadi", **options)


def test_solver_options_reach_the_solver():
    model = oc.models.load("orbit_raising")
    assert model.solve("casadi", steps=10, solver_options={"max_iter": 1}).status != "optimal"


def test_a_time_limit_stops_the_solve():
    sol = oc.models.load("reentry").solve("casadi", time_limit=1e-4)
    assert sol.status == "failed" and "time limit" in sol.message


@pytest.mark.skipif(os.name == "nt", reason="a process cannot send itself Ctrl-C there")
def test_ctrl_c_returns_the_best_so_far(monkeypatch):
    calls, update = [], Monitor.update

    def interrupt(self, *arguments, **named):
        calls.append(None)
        if len(calls) == 14:
            signal.raise_signal(signal.SIGINT)
        update(self, *arguments, **named)

    monkeypatch.setattr(Monitor, "update", interrupt)
    sol = oc.models.load("jacobson_lele").solve("casadi")
    assert sol.status == "feasible" and "Ctrl-C" in sol.message
