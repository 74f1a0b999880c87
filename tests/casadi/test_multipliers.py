"""Costates, the Hamiltonian, multipliers and sensitivities, against closed forms and finite differences."""

import numpy as np
import pytest

import ocdsl as oc


@pytest.mark.parametrize(
    ("options", "tol"),
    [
        ({}, 1e-6),
        ({"scheme": "radau", "steps": 5}, 1e-6),
        ({"scheme": "hermite_simpson", "steps": 10}, 1e-6),
        ({"scheme": "trapezoid", "steps": 200}, 2e-3),
        ({"scheme": "rk4", "steps": 200}, 1e-3),
        ({"scheme": "heun", "steps": 200, "method": "single_shooting"}, 1e-3),
        ({"scheme": "implicit_euler", "steps": 2000}, 1e-2),
    ],
)
def test_costates_of_the_free_double_integrator(options, tol):
    sol = oc.models.load("double_integrator", a=50.0).solve("casadi", **options)
    assert sol.costate("s") == pytest.approx(6.0, abs=tol)
    assert sol.costate("v") == pytest.approx(4 - 6 * sol.t, abs=tol)
    assert sol.hamiltonian[1:-1] == pytest.approx(-2.0, abs=10 * tol)


def test_costates_and_multipliers_of_the_bounded_double_integrator():
    sol = oc.models.load("double_integrator").solve("casadi")
    slope = 5 / (0.873205 - 0.526795)  # the control is this line, clipped
    line = slope * (sol.t - 0.7)
    assert sol.costate("s") == pytest.approx(slope, rel=1e-3)
    assert sol.costate("v") == pytest.approx(-line, abs=1e-2)
    assert sol["u"] == pytest.approx(np.clip(line, -2.5, 2.5), abs=2e-2)
    assert sol.multipliers["u"][1:] == pytest.approx((line - np.clip(line, -2.5, 2.5))[1:], abs=2e-2)


def test_costates_of_bryson_denham():
    sol = oc.models.load("bryson_denham").solve("casadi")
    t = sol.t
    clear = (np.abs(t - 1 / 3) > 0.05) & (np.abs(t - 2 / 3) > 0.05)
    assert sol.costate("x")[clear] == pytest.approx(18.0 * (1.0 * (t < 1 / 3) - (t > 2 / 3))[clear], abs=0.05)
    assert sol.costate("v") == pytest.approx(18 * np.maximum(0, np.abs(t - 0.5) - 1 / 6), abs=1e-2)
    assert sol.sensitivity("wall") == pytest.approx(-36, rel=1e-4)


def test_the_hamiltonian_of_a_least_time_problem_is_minus_one():
    sol = oc.models.load("brachistochrone").solve("casadi")
    assert sol.hamiltonian == pytest.approx(-1.0, abs=1e-4)


@pytest.mark.parametrize(
    "options", [{"steps": 30}, {"steps": 30, "scheme": "rk4"}, {"steps": 30, "scheme": "trapezoid"}]
)
def test_sensitivities_match_finite_differences(options):
    values = {"start": 0.3, "limit": 0.6, "drag": 0.4, "weight": 0.2, "budget": 0.8, "line": 0.75, "end": 3.0}
    m = oc.Model("everything a parameter", horizon=4.0)
    p = {name: m.parameter(name, value) for name, value in values.items()}
    x, v = m.state("x", initial=p["start"]), m.state("v", initial=0)
    u = m.control("u", bounds=(-1, p["limit"]))
    m.dynamics(x.dot == v, v.dot == u - p["drag"] * v**2)
    m.subject_to(v + 0.1 * u <= p["line"], name="speed")
    m.subject_to(oc.integral(u**2) <= p["budget"], name="energy")
    m.maximize(-((x.final - p["end"]) ** 2) - p["weight"] * oc.integral(u**2))
    sol = m.solve("casadi", **options)
    for name, value in values.items():
        above, below = (
            m.solve("casadi", parameters={name: value + d}, guess=sol, **options).cost for d in (1e-3, -1e-3)
        )
        assert sol.sensitivity(name) == pytest.approx((above - below) / 2e-3, rel=1e-3, abs=1e-4), name
    assert sol.multipliers["energy"] == pytest.approx(sol.sensitivity("budget"), abs=1e-8)
    assert np.trapezoid(sol.multipliers["speed"], sol.t) == pytest.approx(sol.sensitivity("line"), rel=0.15)
