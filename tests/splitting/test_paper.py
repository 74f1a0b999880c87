"""The double integrator of Bauschke, Burachik and Kaya, and the rest of the least-energy class."""

import numpy as np
import pytest

import ocdsl as oc

EULER = {"steps": 2000, "scheme": "euler"}
PLAIN = [{"method": "dykstra"}, {"lam": 0.7466}, {"alpha": 1, "beta": 0.8617}]


@pytest.fixture(scope="module")
def cart():
    m = oc.Model("cart", horizon=1.0)
    a = m.parameter("a", 2.5)
    s, v = m.state("s", initial=0, final=0), m.state("v", initial=m.parameter("speed", 1.0), final=0)
    u = m.control("u", bounds=(-a, a))
    m.dynamics(s.dot == v, v.dot == u)
    m.minimize(oc.integral(u**2 / 2))
    return m


@pytest.mark.parametrize(
    ("steps", "cost"),
    [(100, 2.4798386), (1000, 2.4105685), (2000, 2.4069304), (10**4, 2.4040342), (10**5, 2.4033843)],
)
def test_table_values(cart, steps, cost):
    solution = cart.solve("splitting", steps=steps, scheme="euler")
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(cost, abs=2e-7)
    assert solution.cost - 1e-9 <= solution.lower_bound <= solution.cost


@pytest.mark.parametrize(("options", "iterations"), list(zip(PLAIN, [530, 99, 64], strict=True)))
def test_iterations_are_the_papers(cart, options, iterations):
    solution = cart.solve("splitting", **EULER, **options)
    assert solution.stats["iterations"] == iterations
    assert solution.cost == pytest.approx(2.4069304, abs=1e-6)


def test_swapped_douglas_rachford_follows_the_appendix(cart):
    steps, lam = 200, 0.7608
    ends, wanted = np.array([np.arange(steps)[::-1] / steps, np.ones(steps)]) / steps, np.array([-1, -1])
    x, count, change = np.zeros(steps), 0, np.inf
    while np.abs(change).max() > 1e-8:
        on_dynamics = lam * x - np.linalg.lstsq(ends, ends @ (lam * x) - wanted, rcond=None)[0]
        change = np.clip(2 * on_dynamics - x, -2.5, 2.5) - on_dynamics
        x, count = x + change, count + 1
    solution = cart.solve("splitting", steps=steps, scheme="euler", lam=lam, swap=True)
    assert solution.stats["iterations"] == count
    assert solution["u"][:-1] == pytest.approx(on_dynamics, abs=1e-7)


@pytest.mark.parametrize("options", [{}, {"method": "aac"}, *PLAIN])
@pytest.mark.parametrize("swap", [False, True])
def test_every_order_solves_it_and_sees_when_it_is_infeasible(cart, options, swap):
    assert cart.solve("splitting", **EULER, **options, swap=swap).cost == pytest.approx(2.4069304, abs=1e-6)
    solution = cart.solve("splitting", **EULER, **options, swap=swap, parameters={"a": 2.3})
    assert solution.status == "infeasible"
    assert solution.stats["iterations"] < 400
    assert "the bounds of u" in solution.message and "the final value of s" in solution.message


def test_the_least_bound_is_one_plus_root_two(cart):
    for factor, status in ((0.9999, "infeasible"), (1.0001, "optimal")):
        assert cart.solve("splitting", parameters={"a": factor * (1 + 2**0.5)}).status == status


def test_defaults_solve_the_continuous_problem(cart):
    solution = cart.solve()
    assert solution.backend == "splitting"
    assert solution.cost == pytest.approx(2.40331216, rel=1e-5)
    assert solution.check.ok


def test_costates_hamiltonian_and_sensitivity_without_the_bound(cart):
    solution = cart.solve("splitting", parameters={"a": 9})
    assert solution.costate("s") == pytest.approx(6, abs=1e-4)
    assert solution.costate("v") == pytest.approx(4 - 6 * solution.t, abs=1e-4)
    assert solution.hamiltonian == pytest.approx(-2, abs=1e-3)
    assert solution.sensitivity("speed") == pytest.approx(4, abs=1e-4)


def test_a_loose_tolerance_still_meets_the_ends(cart):
    solution = cart.solve("splitting", **EULER, lam=0.7466, tol=1e-2)
    assert solution.success and solution.stats["iterations"] < 99


@pytest.mark.parametrize("options", [{}, *PLAIN])
def test_weights_offsets_and_bounds_that_vary_in_time(options):
    m = oc.Model("varying", horizon=2.0)
    x, u = m.state("x", initial=0, final=2), m.control("u", size=2)
    m.dynamics(x.dot == u[0] + m.t * u[1] + 0.1)
    m.subject_to(-2 * u[0] >= -m.t)
    m.minimize(oc.integral((u[0] - 1) ** 2 + (1 + m.t) * u[1] ** 2))
    solution = m.solve("splitting", steps=40, scheme="euler", **options)
    t = solution.t[:-1]
    # The first control is at its bound t / 2, and the second is proportional to t / (1 + t).
    second = t / (1 + t) * (1.8 / 0.05 - np.sum(t / 2)) / np.sum(t**2 / (1 + t))
    assert solution.stats["form"] == "energy"
    assert solution["u"][:-1] == pytest.approx(np.column_stack([t / 2, second]), abs=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"lam": 1}, "below 1"),
        ({"lam": float("nan")}, "above 0"),
        ({"alpha": 1.5}, "at most 1"),
        ({"beta": "high"}, "number"),
        ({"swap": "yes"}, "True or False"),
        ({"lam": 0.5, "beta": 0.5}, "one set"),
        ({"method": "dykstra", "lam": 0.5}, "belongs to the method 'dr'"),
    ],
)
def test_bad_options(cart, options, words):
    with pytest.raises(oc.ModelError, match=words):
        cart.solve("splitting", **options)
