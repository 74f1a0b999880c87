import itertools
import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import ocdsl as oc


def one_step(cost, bounds):
    m = oc.Model(stages=1)
    x, u = m.state("x", initial=0), m.control("u", bounds=bounds, guess=bounds[0])
    m.dynamics(x.next == u)
    m.minimize(cost(x.final))
    return m


def proven(sol, cost, gap=1e-3):
    assert sol.status == "optimal" and sol.lower_bound <= cost + 1e-6 * abs(cost) + 1e-9, sol.message
    return (sol.cost, sol.lower_bound) == pytest.approx((cost, cost), rel=1.1 * gap, abs=1e-6)


FUNCTIONS = {
    "sin and cos": lambda x: oc.sin(3 * x) + oc.cos(7 * x) / 2,
    "tan and powers": lambda x: oc.tan(x / 2) - x**3 / 4 + (x + 3) ** -1.5 + 2**x,
    "hyperbolic": lambda x: oc.sinh(x) * oc.tanh(3 * x - 1) - oc.cosh(x) + oc.asinh(x),
    "inverse hyperbolic": lambda x: oc.atanh(x / 3) * oc.acosh(x + 4) - x**2,
    "inverse": lambda x: oc.asin(x / 2.5) * oc.acos(x / 3) + oc.atan(3 * x) ** 2,
    "atan2": lambda x: oc.atan2(x + 0.5, x**2 - 1) + x / 3,
    "logarithms": lambda x: oc.log1p(x**2) * oc.sin(4 * x) + oc.expm1(x / 3),
    "a cubic table": oc.table([-2, -1, 0, 1, 2], [1, -1, 2, -1.5, 0]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_global_minimum_of_each_function(name):
    function = FUNCTIONS[name]
    assert proven(
        one_step(function, (-2, 2)).solve("scip", gap=1e-4), function(np.linspace(-2, 2, 40_001)).min(), 1e-4
    )


def test_a_function_under_a_condition_confines_nothing():
    m = one_step(lambda x: oc.where(x > 0, oc.sqrt(x) + 1 / x, (x + 1) ** 2 - 1), (-2, 2))
    assert proven(m.solve("scip"), -1)


def test_it_leaves_a_local_optimum_and_says_what_ran():
    m = one_step(lambda x: oc.sin(3 * x) - x / 2, (-1, 2))
    local, sol = m.solve("casadi"), m.solve("scip")
    truth = minimize_scalar(lambda x: math.sin(3 * x) - x / 2, bounds=(1, 2), method="bounded").fun
    assert local.cost > truth + 1 and proven(sol, truth) and sol.cost == pytest.approx(truth, abs=1e-8)
    assert sol.algorithm == "IPOPT + SCIP spatial branch and bound"
    assert m.solve("scip", pure=True).algorithm == "SCIP spatial branch and bound"


def test_fishing_agrees_with_enumeration():
    steps, h = 8, 0.5
    plans = np.array(list(itertools.product([0, 1], repeat=steps)))
    prey, predators, cost = 0.5, 0.7, 0.0
    for on in plans.T:
        cost = cost + h * ((prey - 1) ** 2 + (predators - 1) ** 2)
        rates = prey * (1 - predators - 0.4 * on), predators * (prey - 1 - 0.2 * on)
        prey, predators = prey + h * rates[0], predators + h * rates[1]
    m = oc.Model(horizon=steps * h)
    x, y, on = m.state("x", initial=0.5), m.state("y", initial=0.7), m.control("on", values=[0, 1], dwell=1)
    m.dynamics(x.dot == x * (1 - y - 0.4 * on), y.dot == y * (x - 1 - 0.2 * on))
    m.minimize(oc.integral((x - 1) ** 2 + (y - 1) ** 2))
    kept = [all(len(list(run)) > 1 for _, run in itertools.groupby([*plan, plan[-1]])) for plan in plans]
    assert proven(m.solve(steps=steps, scheme="euler"), cost[kept].min())


@pytest.mark.parametrize(("name", "steps"), [("brachistochrone", 4), ("reactor", 3), ("steering", 5)])
def test_no_backend_beats_its_bound(name, steps):
    m = oc.models.load(name)
    sol = m.solve("scip", steps=steps, scheme="euler")
    others = [m.solve("casadi", steps=steps, scheme="euler", seed=seed) for seed in range(2)]
    assert sol.status == "optimal" and sol.cost - sol.lower_bound <= 1.01e-3 * abs(sol.cost)
    assert sol.lower_bound <= min(other.cost for other in others if other.success) + 1e-8


def test_a_cost_of_any_size_is_proven_to_the_same_fraction():
    """By Jensen's inequality a constant u = a is best, and exp(40 - a) + a is least at a = 40."""
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=40), m.control("u", bounds=(0, 100))
    m.dynamics(x.dot == -u)
    m.minimize(oc.exp(x.final) + oc.integral(u))
    assert proven(m.solve("scip"), 41)
    tiny = one_step(lambda x: 1e-9 * (oc.sin(3 * x) - 2), (0, 4)).solve("scip", pure=True)
    assert tiny.cost == pytest.approx(-3e-9, rel=1e-3, abs=0)


def test_a_mesh_that_hides_a_conflict_is_refined():
    """Braking from a speed of 1 takes 0.5, and the wall is at 0.49."""
    m = oc.Model(horizon=7)
    s, v, u = m.state("s", initial=0), m.state("v", initial=1), m.control("u", bounds=(-1, 1))
    m.dynamics(s.dot == v, v.dot == u)
    m.subject_to(s <= 0.49)
    m.minimize(oc.integral(u**2))
    assert m.solve("scip").status == "infeasible"


def test_refusals(monkeypatch):
    with pytest.raises(oc.UnsupportedError, match="no error function"):
        one_step(oc.erf, (0, 1)).solve("scip")
    with pytest.raises(oc.UnsupportedError, match="too large"):
        oc.models.load("reactor").solve("scip", steps=1_000_000)
    with pytest.raises(oc.ModelError, match="SCIP has no parameter 'limit'"):
        one_step(oc.sin, (0, 1)).solve("scip", solver_options={"limit": 1})
    monkeypatch.setattr("ocdsl.backends.scip.backend.find_spec", lambda name: None)
    with pytest.raises(oc.UnsupportedError, match="pip install pyscipopt"):
        one_step(oc.sin, (0, 1)).solve("scip")
