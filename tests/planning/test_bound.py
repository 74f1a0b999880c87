"""OP's lower bound, and the interval arithmetic behind it."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import lsq_linear, minimize

import ocdsl as oc
from ocdsl.compiler.analysis.intervals import Unbounded, enclose
from ocdsl.compiler.tape import Tape


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_is_never_above_the_optimum_of_a_random_linear_problem(seed):
    random = np.random.default_rng(seed)
    nx, nu, stages = (int(n) for n in random.integers((1, 1, 1), (4, 3, 5)))
    A, B = random.normal(size=(nx, nx)) * 0.7, random.normal(size=(nx, nu))
    start, reach = 3 * random.normal(size=nx), random.uniform(0.2, 2)
    m = oc.Model("linear", stages=stages)
    x = m.state("x", size=nx, initial=start)
    u = m.control("u", size=nu, bounds=(-reach, reach / 2))
    m.dynamics(x.next == A @ x + B @ u)

    effect = np.hstack([np.linalg.matrix_power(A, stages - 1 - k) @ B for k in range(stages)])
    drift = np.linalg.matrix_power(A, stages) @ start
    best = lsq_linear(effect, -drift, bounds=(-reach, reach / 2), method="bvls", tol=1e-14).x
    distance = np.linalg.norm(effect @ best + drift)
    if seed % 3 == 0:
        m.minimize(oc.norm(x).final)
        optimum = distance
    elif seed % 3 == 1:
        m.minimize(oc.sum(x**2).final)
        optimum = distance**2
    else:  # a linear cost under a terminal constraint that binds or not, against SLSQP
        m.minimize(oc.sum_over_time(oc.sum(u)))
        m.subject_to(oc.sum(x**2).final <= (distance + 1) ** 2)
        ball = {"type": "ineq", "fun": lambda v: (distance + 1) ** 2 - np.sum((effect @ v + drift) ** 2)}
        optimum = minimize(
            np.sum, best, bounds=[(-reach, reach / 2)] * len(best), constraints=ball, tol=1e-11
        ).fun

    bounds = [m.solve("planning:op", budget=budget).lower_bound for budget in (30, 3000)]
    assert bounds[1] is not None
    assert bounds[1] <= optimum + 1e-7
    assert bounds[0] is None or bounds[0] <= bounds[1] + 1e-12


def scalar(cost):
    m = oc.Model("one stage", stages=1)
    x = m.state("x", initial=0)
    m.dynamics(x.next == m.control("u", bounds=(-2, 3)))
    m.minimize(cost(x.final))
    return m


def test_the_bound_closes_on_a_nonlinear_problem_with_many_minima():
    solution = scalar(lambda x: oc.sin(9 * x) + abs(x - 1) / 4).solve("planning:op", tol=1e-5)
    grid = np.linspace(-2, 3, 2_000_001)
    optimum = (np.sin(9 * grid) + abs(grid - 1) / 4).min()
    assert solution.status == "optimal"
    assert optimum - 1e-4 <= solution.lower_bound <= optimum


def test_linear_dynamics_give_exact_constants_though_they_rotate():
    """One split leaves a gap of the exact slopes times the radii; products of norms would give far more."""
    turn = np.array([[0.6, -0.8], [0.8, 0.6]])
    m = oc.Model("rotation", stages=30)
    x = m.state("x", size=2, initial=[1, 0])
    m.dynamics(x.next == turn @ x + np.array([1, 0]) * m.control("u", bounds=(-1, 1)))
    m.minimize(x[0].final)
    slopes = sum(abs(np.linalg.matrix_power(turn, k)[0, 0]) for k in range(30))
    optimum = np.linalg.matrix_power(turn, 30)[0, 0] - slopes
    assert m.solve("planning:op", budget=1).lower_bound == pytest.approx(optimum, abs=1e-6)


def test_a_jump_gives_no_bound():
    solution = scalar(lambda x: oc.floor(x) ** 2).solve("planning:op", budget=100)
    assert (solution.cost, solution.lower_bound, solution.stats["lipschitz"]) == (0, None, "sampled")


def test_given_constants_override_and_false_ones_give_no_bound():
    m = scalar(lambda x: abs(x - 1))
    # One split leaves centres at -7/6, 1/2 and 13/6, each within 5/6 of its cell.
    assert m.solve("planning:op", budget=1, lipschitz=3).lower_bound == pytest.approx(0.5 - 3 * 5 / 6)
    assert m.solve("planning:op", budget=1, lipschitz={"u": [2]}).lower_bound == pytest.approx(
        0.5 - 2 * 5 / 6
    )
    assert m.solve("planning:op", budget=1, lipschitz=0.1).lower_bound is None


def test_a_maximised_cost_gets_an_upper_bound():
    m = oc.Model("climb", horizon=1.0)
    x = m.state("x", initial=0)
    m.dynamics(x.dot == m.control("u", bounds=(-1, 1)))
    m.maximize(oc.min_over_time(x - m.t / 2) + x.final)
    solution = m.solve("planning:op", steps=2, budget=500)
    assert solution.cost <= 1 <= solution.upper_bound < 1.01


def applied(names, inner):
    return {name: lambda a, b, name=name: getattr(ca, name)(inner(a, b)) for name in names.split()}


FUNCTIONS = {
    **applied("sin cos exp atan tanh fabs", lambda a, b: a * b),
    **applied("sinh cosh asinh erf expm1", lambda a, b: a - b),
    **applied("asin acos atanh tan log1p", lambda a, b: a / 4),
    **applied("log sqrt acosh", lambda a, b: a + b + 8),
    "quotient": lambda a, b: a / (b - 4) + 1 / (a + 4),
    "powers": lambda a, b: (a + 4) ** 1.5 + (a + 4) ** b + a**3 + (b - 4) ** -2,
    "extremes": lambda a, b: ca.fmax(a, 2 * b) - ca.fmin(-a, 0.3),
    "norm": lambda a, b: ca.sqrt(a**2 + (a - b) ** 2),
    "decided": lambda a, b: ca.if_else(a < 5, b**2, a) + ca.floor(a / 10 + 0.5) + ca.copysign(a, b - 4),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_enclosures_hold_every_sampled_value_and_slope(name):
    random, v = np.random.default_rng(0), ca.SX.sym("v", 2)
    expression = FUNCTIONS[name](v[0], v[1])
    tape = Tape.of(ca.Function("f", [v], [expression]))
    exact = ca.Function("g", [v], [expression, ca.densify(ca.gradient(expression, v))]).map(100)
    for width in (3, 1, 1e-3) * 5:
        low = random.uniform(-3, 3 - width, 2)
        (value,), (slope,) = enclose(
            tape, np.column_stack([low, low + width]), np.eye(2)[:, None].repeat(2, axis=1)
        )
        values, slopes = (a.full() for a in exact(low[:, None] + width * random.random((2, 100))))
        assert value[0] - 1e-12 <= values.min() <= values.max() <= value[1] + 1e-12
        assert (slope[0] - 1e-12 <= slopes.T).all()
        assert (slopes.T <= slope[1] + 1e-12).all()
        assert width > 0.1 or np.ptp(value) < 0.1 * (1 + abs(value[0]))


@pytest.mark.parametrize(
    "function", [ca.floor, ca.sqrt, ca.log, lambda a: 1 / a, lambda a: ca.tan(2 * a), ca.sign]
)
def test_jumps_and_poles_have_no_enclosure(function):
    a = ca.SX.sym("a")
    with pytest.raises(Unbounded):
        enclose(Tape.of(ca.Function("f", [a], [function(a)])), np.array([[0.0, 1.2]]), np.ones((1, 2, 1)))
