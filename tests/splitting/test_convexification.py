"""Smooth nonlinear models and free horizons, against closed forms and published optima."""

import numpy as np
import pytest

import ocdsl as oc


def solved(m, **options):
    solution = m.solve("splitting", **options)
    assert (solution.status, solution.lower_bound, solution.upper_bound) == ("optimal", None, None)
    assert solution.algorithm == "successive convexification + interior point"
    return solution


@pytest.mark.parametrize(
    ("name", "cost"), [("hypersensitive", 6.724114), ("minimum_time", 2), ("orbit_raising", 1.525278)]
)
def test_library_models(name, cost):
    m = oc.models.load(name)
    solution = solved(m)
    assert solution.cost == pytest.approx(cost, rel=1e-4) and solution.check.ok
    assert m.explain().accepted[0] == "casadi"


def test_an_integral_constraint_on_the_hanging_chain_of_cops():
    m = oc.Model("chain", horizon=1)
    y, u = m.state("y", initial=1, final=3), m.control("u")
    m.dynamics(y.dot == u)
    m.subject_to(oc.integral(oc.sqrt(1 + u**2)) == 4)
    m.minimize(oc.integral(y * oc.sqrt(1 + u**2)))
    assert solved(m).cost == pytest.approx(5.06852, rel=1e-4)


def test_a_constraint_on_a_control_and_a_state_holds_between_the_nodes():
    """At its fastest, x approaches 3 exponentially."""
    m = oc.Model("growth", horizon=oc.free())
    x, u = m.state("x", initial=1, final=2), m.control("u")
    m.dynamics(x.dot == u)
    m.subject_to(u <= 3 - x)
    m.minimize(m.horizon)
    solution = solved(m)
    assert solution.cost == pytest.approx(np.log(2), rel=1e-3) and solution.check.ok


def test_round_an_obstacle():
    m = oc.Model("obstacle", horizon=oc.free())
    x, heading = m.state("x", initial=[0, 0], final=[10, 0]), m.control("heading")
    m.dynamics(x.dot == oc.vector(oc.cos(heading), oc.sin(heading)))
    m.subject_to((x[0] - 5) ** 2 + x[1] ** 2 >= 4)
    m.minimize(m.horizon)
    assert solved(m).cost == pytest.approx(2 * 21**0.5 + 4 * np.arcsin(0.4), rel=1e-4)


def test_free_phases_a_jump_a_kink_and_a_peak():
    """Each leg of length 1 at the speed v takes 1 / v, and the peak speed costs 8 v, so v is 1 / 2."""
    m = oc.Model("legs")
    x, u = m.state("x", initial=0, final=1), m.control("u")
    out, back = m.phase("out", duration=oc.free()), m.phase("back", duration=oc.free())
    for leg in (out, back):
        leg.dynamics(x.dot == u)
    out.jump(x.next == x + 1)
    m.subject_to(x.at(out.end) == 1)
    m.minimize(out.duration + back.duration + 8 * oc.max_over_time(abs(u)))
    assert solved(m).cost == pytest.approx(8, rel=1e-5)


def test_a_cost_that_links_the_ends_of_a_free_start():
    """x grows by the factor exp(a) at the cost a^2, and 2 log x(T) - 2 log x(0) is 2 a."""
    m = oc.Model("ratio", horizon=1)
    x, u = m.state("x", bounds=(1, 10)), m.control("u")
    m.dynamics(x.dot == u * x)
    m.minimize(oc.integral(u**2) - 2 * oc.log(x.final / x.initial))
    assert solved(m, steps=30).cost == pytest.approx(-1, rel=1e-6)


def test_the_duals_of_a_discrete_model():
    """Eating a cake in five stages: equal parts, and the costate is the marginal utility."""
    m = oc.Model("cake", stages=5)
    cake, bite = m.state("cake", initial=m.parameter("size", 2.0)), m.control("bite", bounds=(1e-3, None))
    m.dynamics(cake.next == cake - bite)
    m.subject_to(cake.final >= m.parameter("left", 0.5), name="leftover")
    m.minimize(-oc.sum_over_time(oc.log(bite)))
    solution = solved(m)
    assert solution.cost == pytest.approx(-5 * np.log(0.3))
    assert solution.costate("cake") == pytest.approx(-1 / 0.3, rel=1e-3)
    assert [solution.sensitivity(name) for name in ("size", "left")] == pytest.approx(
        [-1 / 0.3, 1 / 0.3], rel=1e-3
    )


def test_the_hamiltonian_of_a_least_time_is_minus_one():
    solution = solved(oc.models.load("brachistochrone"), steps=200)
    assert np.median(solution.hamiltonian) == pytest.approx(-1, abs=1e-2) and solution.stats["steps"] == 200


def test_virtual_controls_that_stay_are_a_failure_and_no_proof():
    m = oc.Model("too far", horizon=1)
    x, u = m.state("x", initial=0, final=2), m.control("u")
    m.dynamics(x.dot == oc.sin(u))
    m.minimize(oc.integral(u**2))
    solution = m.solve("splitting")
    assert solution.status == "failed" and "virtual controls" in solution.message


def test_what_it_leaves_to_others():
    m = oc.models.load("brachistochrone")
    for options in ({"pure": True}, {"lam": 0.5}):
        with pytest.raises(oc.UnsupportedError, match="only convex models"):
            m.solve("splitting", **options)
    with pytest.raises(oc.UnsupportedError, match="floor.* jumps"):
        oc.models.load("oscillator").solve("splitting")
    stopped = m.solve("splitting", time_limit=1e-6)
    assert not stopped.success and "time limit" in stopped.message
    assert "Aragón Artacho-Campoy" in m.solve("splitting:aac", steps=10).algorithm
