"""Epigraphs where they are exact, and smoothing where the user asks for it."""

import math

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

import ocdsl as oc
from ocdsl.compiler.rewrites.smoothing import smooth_floor
from ocdsl.nlp.transcription.epigraph import epigraph


def mass(final=0, bounds=None):
    m = oc.Model("mass", horizon=1.0)
    s, v = m.state("s", initial=0, final=final), m.state("v", initial=1, final=final)
    u = m.control("u", bounds=bounds)
    m.dynamics(s.dot == v, v.dot == u)
    return m, s, v, u


def test_least_fuel_matches_a_linear_program():
    m, _, _, u = mass(bounds=(-2.5, 2.5))
    m.minimize(oc.integral(abs(u)))
    n = 100
    ends = np.array([np.full(n, 1 / n), np.arange(n - 1, -1, -1) / n**2])
    expected = linprog(
        np.full(2 * n, 1 / n), A_eq=np.hstack([ends, -ends]), b_eq=[-1, -1], bounds=(0, 2.5)
    ).fun
    assert m.solve("casadi", steps=n, scheme="euler").cost == pytest.approx(expected, abs=1e-7)
    assert m.solve("casadi").cost == pytest.approx(2.0, abs=2e-6)


@pytest.mark.parametrize("scheme", ["euler", "radau"])
def test_a_kink_in_the_state(scheme):
    m = oc.Model("rest", horizon=2.0)
    x, u = m.state("x", initial=1), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(abs(x)))
    sol = m.solve("casadi", steps=20, scheme=scheme)
    expected = 0.55 if scheme == "euler" else 0.5  # left rectangles under the ramp, or the ramp itself
    assert sol.status == "optimal" and sol.cost == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "spelling", [abs, lambda u: oc.maximum(u, -u), lambda u: oc.norm(oc.vector(u, u / 2), np.inf)]
)
def test_least_peak(spelling):
    m, _, _, u = mass()
    m.minimize(oc.max_over_time(spelling(u)))
    sol = m.solve("casadi")
    assert sol.check.ok and sol.cost == pytest.approx(1 + math.sqrt(2), rel=2e-6)


@pytest.mark.parametrize(("order", "reach"), [(1, 2.0), (2, math.sqrt(5)), (np.inf, 3.0)])
def test_balls_from_a_zero_guess(order, reach):
    m = oc.Model("ball", horizon=1.0)
    x, u = m.state("x", initial=[0, 0]), m.control("u", size=2)
    m.dynamics(x.dot == u)
    m.subject_to(oc.norm(u, order) <= 1, name="ball")
    m.maximize(x.final[0] + 2 * x.final[1])
    sol = m.solve("casadi")
    assert sol.check.ok and sol.cost == pytest.approx(reach, rel=1e-6)
    assert list(sol.multipliers) == ["ball", "x", "u"]
    assert sol.multipliers["ball"][1:] == pytest.approx(reach, rel=1e-4)


def test_a_norm_whose_optimum_is_zero():
    m, s, v, u = mass(final=None)
    m.minimize(20 * oc.norm(oc.vector(s.final, v.final)) + oc.integral(u**2) / 2)
    sol = m.solve("casadi")
    assert sol.status == "optimal" and sol.cost == pytest.approx(2.0, abs=1e-6)


def test_the_sign_of_a_parameter_decides_whether_an_epigraph_is_exact():
    m = oc.Model("either way", horizon=1.0)
    x, u = m.state("x", initial=0.1), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u)
    m.minimize(m.parameter("weight", 1.0) * abs(x.final))
    problem = m.compile()
    assert [epigraph(problem, np.array([w])).problem.nw for w in (1.0, -1.0, 2.0)] == [1, 0, 1]
    assert m.solve("casadi").cost == pytest.approx(0.0, abs=1e-7)
    assert m.solve("casadi", parameters={"weight": -1}).cost == pytest.approx(-1.1, abs=1e-7)


def test_a_peak_that_should_be_large_is_refused():
    m, s, _, _ = mass(bounds=(-5, 5))
    m.maximize(oc.max_over_time(s))
    with pytest.raises(oc.UnsupportedError, match="maximum over time of s"):
        m.solve("casadi")


def test_jumps_are_refused_unless_they_may_be_smoothed():
    m = oc.Model("plateaus", horizon=1.0)
    x, u = m.state("x", initial=1.02), m.control("u", bounds=(-0.5, 0.5))
    m.dynamics(x.dot == u)
    m.minimize(oc.floor(x.final) + oc.integral(u**2))
    with pytest.raises(oc.UnsupportedError, match=r"floor.*nomad.*smoothing"):
        m.solve("casadi")
    sol = m.solve("casadi", smoothing=20)
    assert sol.success and "smoothed" in sol.message
    assert 0.8 < sol[x][-1] < 1 and sol.cost == pytest.approx((1.02 - sol[x][-1]) ** 2, abs=1e-7)
    assert sol.stats["smoothed_cost"] > sol.cost


def test_the_smooth_floor_is_the_papers():
    for x in (-3.4, 0.0, 0.01, 2.5, 7.97):
        papers = -30 + sum(math.exp(-math.exp(min(-5 * (x - q), 700))) for q in range(-29, 30))
        assert float(smooth_floor(ca.SX(x), 5.0)) == pytest.approx(papers, abs=1e-10)


@pytest.mark.parametrize("backend", ["casadi", "pyomo"])
@pytest.mark.parametrize("scheme", ["heun", "implicit_euler", "rk4"])
def test_a_kink_in_the_state_is_lifted_at_each_point_of_the_quadrature(scheme, backend):
    m = oc.Model("come to rest", horizon=2.0)
    x, u = m.state("x", initial=1), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(abs(x)))
    sol = m.solve(backend, steps=10, scheme=scheme)
    assert sol.status == "optimal" and sol.cost == pytest.approx(0.5, abs=1e-7)
