"""Verdicts that a solver's own word would get wrong."""

import math

import pytest

import ocdsl as oc


def scalar(horizon, initial, final=None, bounds=None, **more):
    m = oc.Model("scalar", horizon=horizon, **more)
    return m, m.state("x", initial=initial, final=final), m.control("u", bounds=bounds)


@pytest.mark.parametrize("backend", ["casadi", "pyomo"])
def test_a_cost_that_is_huge_at_the_start_is_sized_again(backend):
    m, x, u = scalar(1, 40, bounds=(0, 100))
    m.dynamics(x.dot == -u)
    m.minimize(oc.exp(x.final) + oc.integral(u))
    # By Jensen, a constant u = a is best, and exp(40 - a) + a is least at a = 40.
    assert m.solve(backend, pure=True).cost == pytest.approx(41, rel=1e-6)


def test_a_gain_that_grows_like_a_logarithm_is_unbounded():
    m, wealth, consumption = scalar(10, 10, discount=0.33)
    m.dynamics(wealth.dot == 0.5 * wealth - consumption)
    m.maximize(oc.integral(oc.log(consumption)))
    assert m.solve("casadi").status == "unbounded"


def test_an_optimum_that_is_merely_far_away_is_not_unbounded():
    m, x, u = scalar(1, 1)
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2) / 1e15 - x.final)
    sol = m.solve("casadi")
    assert sol.status == "optimal" and sol.cost == pytest.approx(-2.5e14, rel=1e-6)


@pytest.mark.parametrize(("final", "status"), [(1, "optimal"), (-1, "infeasible"), (None, "unbounded")])
def test_a_control_that_has_no_effect_at_the_start(final, status):
    m, x, u = scalar(1, 0, final)
    m.dynamics(x.dot == u**2)
    m.minimize(-x.final if final is None else oc.integral(u**4))
    sol = m.solve("casadi")
    assert sol.status == status
    assert status != "optimal" or sol.cost == pytest.approx(1, rel=1e-6)


def cart(horizon):
    """With a push of 1 and a brake of 2, rest to rest over 3 takes 3."""
    m = oc.Model("cart", horizon=horizon)
    s, v = m.state("s", initial=0, final=3), m.state("v", initial=0, final=0)
    u = m.control("u", bounds=(-2, 1))
    m.dynamics(s.dot == v, v.dot == u)
    m.minimize(oc.integral(u**2))
    return m


def test_a_mesh_that_is_too_coarse_is_not_called_infeasible():
    sol = cart(3.01).solve("casadi", steps=4, scheme="rk4")
    assert sol.status == "failed" and "feasible, but not on this mesh" in sol.message
    assert cart(2.99).solve("casadi", steps=4, scheme="rk4").status == "infeasible"


def test_a_hundred_swings_are_resolved_from_the_start():
    m = oc.Model("swing", horizon=200 * math.pi)
    s, v = m.state("s", initial=0, final=1), m.state("v", initial=0, final=0)
    u = m.control("u", bounds=(-0.004, 0.004))
    m.dynamics(s.dot == v, v.dot == u - s)
    m.minimize(oc.integral(u**2))
    # Over whole periods the Gramian is half the horizon times the identity.
    assert m.solve("casadi").cost == pytest.approx(1 / (100 * math.pi), rel=1e-5)


@pytest.mark.parametrize(("convex", "status"), [(True, "optimal"), (False, "feasible")])
def test_a_rounded_answer_is_optimal_only_if_its_relaxation_is_convex(convex, status):
    m = oc.Model("switch", stages=4)
    x, on = m.state("x", initial=1), m.control("on", values=[0, 1])
    m.dynamics(x.next == (x + on if convex else x * (1 + on)))
    m.maximize(x.final)
    sol = m.solve("casadi", pure=True)
    assert sol.cost == pytest.approx(5 if convex else 16) and sol.status == status


def test_a_path_through_a_fold_of_a_dae_is_pointed_out():
    m, x, u = scalar(2, 0)
    z = m.algebraic("z", guess=lambda t: 1 - t)
    m.dynamics(x.dot == z + u, z**2 == (1 - m.t) ** 2)
    m.minimize(oc.integral(u**2))
    assert "index rises" in m.solve("casadi", steps=7).message
    assert "index" not in oc.models.load("pendulum_dae").solve("casadi", steps=12).message


def test_the_trace_names_what_ran():
    model = oc.models.load("bryson_denham")
    assert model.solve("casadi").algorithm == "Radau collocation (IPOPT) + hp mesh refinement"
    first, second = model.solve("pyomo", steps=10, scheme="rk4", pure=True).trace
    assert "not independent" in first.note and second.algorithm == "multiple shooting (IPOPT)"


def test_pure_is_one_solve_from_one_start():
    sol = oc.models.load("cart_pole").solve(
        "casadi", steps=400, scheme="rk4", pure=True, solver_options={"max_iter": 3}
    )
    assert sol.stats["solves"] == 1 and sol.status != "optimal"
