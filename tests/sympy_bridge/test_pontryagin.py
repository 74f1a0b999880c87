import math

import numpy as np
import pytest
import sympy as sp

import ocdsl as oc


def extremal(conditions, unknowns=()):
    """Solve the conditions of a problem with one phase, in closed form."""
    law = {conditions.controls[name]: value for name, value in conditions.control_law.items()}
    equations = [e.subs(law) for e in conditions.state_equations + conditions.costate_equations]
    paths = {e.lhs: e.rhs for e in sp.dsolve(equations)}
    paths |= {u: value.subs(paths) for u, value in law.items()}
    ends = [e.lhs - e.rhs for e in conditions.boundary_conditions + conditions.transversality]
    for variable, path in paths.items():
        ends = [end.replace(variable.func, sp.Lambda(conditions.t, path)) for end in ends]
    constants = sorted(set().union(*(end.free_symbols for end in ends)), key=str)
    found = [s for s in sp.solve(ends, constants, dict=True) if all(s[w] > 0 for w in unknowns)]
    assert len(found) == 1
    return {variable: sp.expand(path.subs(found[0])) for variable, path in paths.items()} | found[0]


def test_the_double_integrator():
    m = oc.Model("m", horizon=1)
    s, v, u = m.state("s", initial=0, final=0), m.state("v", initial=1, final=0), m.control("u")
    m.dynamics(s.dot == v, v.dot == u)
    m.minimize(oc.integral(u**2) / 2)
    c = m.optimality_conditions()
    assert extremal(c)[c.controls["u"]] == 6 * c.t - 4
    assert "Derivative(lambda_v(t), t) = -lambda_s(t)" in repr(c) and r"{\lambda}_{v}" in c.latex()


def test_a_free_time_a_free_end_and_a_maximised_cost():
    m = oc.Model("m", horizon=oc.free(1))
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == u)
    m.maximize(-oc.integral(u**2 + 1) - (x.final - 3) ** 2)
    c = m.optimality_conditions()
    found = extremal(c, [c.constants["horizon"]])  # 9 / (1 + T) + T is least at T = 2
    assert (found[c.constants["horizon"]], found[c.controls["u"]], found[c.costates["x"]]) == (2, 1, -2)


def test_bounds_give_a_clipped_or_a_switching_law():
    c = oc.models.load("double_integrator").optimality_conditions()
    a, costate = c.constants["a"], c.costates["v"]
    assert c.control_law["u"] == sp.Max(-a, sp.Min(a, -costate)) and len(c.complementarity) == 6
    c = oc.models.load("minimum_time").optimality_conditions()
    assert c.control_law["u"] == sp.Piecewise((-1, c.costates["v"] > 0), (1, True))


def test_a_solution_satisfies_the_costate_equations():
    m = oc.models.load("orbit_raising")
    c, solution = m.optimality_conditions(), m.solve("casadi", steps=60, scheme="radau")
    arguments = [c.t, *c.states.values(), *c.controls.values(), *c.costates.values(), c.constants["thrust"]]
    costates = [solution.costate(name) for name in c.states]
    values = [solution.t, *(solution[name] for name in c.states), *solution["u"].T, *costates, 0.1405]
    for equation, costate in zip(c.costate_equations, costates, strict=True):
        slope = sp.lambdify(arguments, equation.rhs, dummify=True)(*values)
        change = np.cumsum(np.diff(solution.t) * (slope[1:] + slope[:-1]) / 2)
        np.testing.assert_allclose(costate[1:] - costate[0], change, atol=1e-3)


def test_phases_with_a_jump_and_an_instant_inside():
    m = oc.Model("m")
    x, u = m.state("x", initial=0), m.control("u")
    first, second = m.phase("first", 1), m.phase("second", oc.free(1))
    first.dynamics(x.dot == u)
    first.jump(x.next == 3 * x)
    second.dynamics(x.dot == -x)
    m.minimize(oc.integral(u**2, over=first) + x.at(0.5) ** 2 + 5 * x.final)
    assert [f"{e.lhs} = {e.rhs}" for e in m.optimality_conditions().transversality] == [
        "lambda_x-(1) = 3*lambda_x+(1)",
        "lambda_x(second.duration + 1) = 5",
        "lambda_x-(1/2) = lambda_x+(1/2) + 2*x-(1/2)",
        "-lambda_x(second.duration + 1)*x(second.duration + 1) = 0",
    ]


def test_discrete_time_and_an_infinite_horizon():
    m = oc.Model("m", stages=3)
    x, u = m.state("x", initial=1), m.control("u")
    m.dynamics(x.next == 2 * x + u)
    m.minimize(oc.sum_over_time(x**2 + u**2))
    c = m.optimality_conditions()
    ahead = c.costates["x"].subs(c.t, c.t + 1)
    assert c.costate_equations[0].rhs == 2 * c.states["x"] + 2 * ahead and c.control_law["u"] == -ahead / 2
    m = oc.Model("m", horizon=math.inf, discount=0.5)
    x, u = m.state("x", initial=1), m.control("u")
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(x**2 + u**2))
    c = m.optimality_conditions()
    assert c.control_law["u"] == -c.costates["x"] * sp.exp(c.t / 2) / 2
    assert c.transversality[0].lhs == sp.Limit(c.costates["x"], c.t, sp.oo)


def test_a_table_is_an_undefined_function():
    thrust = oc.table(([0, 1], [0, 1]), np.eye(2), name="thrust")
    m = oc.Model("m", horizon=1)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == thrust(x, u) + oc.table([0, 1], [0, 2], name="wind")(m.t))
    m.minimize(x.final)
    c = m.optimality_conditions()
    assert str(c.state_equations[0].rhs) == "thrust(x(t), u(t)) + wind(t)"
    assert r"\text{thrust}" in c.latex()


def test_a_model_that_is_too_large_is_refused():
    m = oc.Model("m", horizon=1)
    value = x = m.state("x")
    for _ in range(100):
        value = oc.sin(value) * value
    m.dynamics(x.dot == value)
    m.minimize(x.final)
    with pytest.raises(oc.ModelError, match="too large for symbolic conditions"):
        m.optimality_conditions()


def test_a_start_at_another_time_than_zero():
    m = oc.Model("late", horizon=(1, 2))
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2))
    assert str(m.optimality_conditions().boundary_conditions) == "[Eq(x(1), 0)]"
