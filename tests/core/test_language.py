"""Expressions mean what NumPy would compute, and equivalent spellings compile to the same problem."""

import math
import pickle

import casadi as ca
import numpy as np
import pytest
import scipy.sparse

import ocdsl as oc
from ocdsl.compiler.analysis.structure import structure
from ocdsl.numerics.native.codegen import Native

A = np.array([[1.0, 2, 0], [0, -1, 3]])
X = np.array([0.3, -0.7, 1.9])
UFUNCS = "sin cos tan arctan sinh cosh tanh arcsinh exp expm1 abs sign floor ceil square"
UFUNCS += " negative deg2rad cbrt trunc"
FORMULAS = [
    *(getattr(np, name) for name in UFUNCS.split()),
    lambda x: np.log(x**2) + np.sqrt(abs(x)) + np.log1p(x) + np.log10(2**x) + np.arcsin(x / 2),
    lambda x: np.arctan2(x, x[::-1]) + np.hypot(x, 2) + np.arccos(x / 2) + np.arctanh(x / 2),
    lambda x: A @ x,
    lambda x: x @ A.T,
    lambda x: scipy.sparse.csr_matrix(A) @ x,
    lambda x: scipy.sparse.coo_array(A) @ x,
    lambda x: x @ scipy.sparse.csc_array(A.T),
    lambda x: x @ (A.T @ A) @ x,
    lambda x: A * x - np.float64(2) / x,
    lambda x: (A * x).T @ (A + x),
    lambda x: (A * x).sum(0) + (A * x).sum(1)[0],
    lambda x: np.array([x[0], 2 * x[1]]) @ A,
    lambda x: np.concatenate([x[1:], [1.0], x[[0, 0]]]),
    lambda x: np.stack([x, 2 * x], axis=1),
    lambda x: np.cross(x, [1, 2, 3]) + np.dot(x, x) + np.mean(x) + np.prod(x) + np.cumsum(x),
    lambda x: np.linalg.norm(x) + np.linalg.norm(x, 1) + np.linalg.norm(x, np.inf) + np.linalg.norm(x, 3),
    lambda x: np.where((x > 0) & ~(x >= 1) | (x == 5), x, -x) + np.clip(x, -0.5, 1),
    lambda x: np.maximum(x, 0) * np.minimum(0.5, x) + np.max(x) - np.min(x),
    lambda x: x % 0.5 + x // 0.5 + np.polyval([1, 2, 3], x),
    lambda x: np.sin(np.array([x[0], x[1]])) + np.arctan2(np.array([x[0], x[2]]), 2),
    lambda x: np.append(np.round(x, 1) + np.rint(x) + np.copysign(2, x), x.max() - x.min() * x.mean()),
    lambda x: (A * x).transpose().flatten(),
    lambda x: sum(x) + oc.sum(v**2 for v in x) + oc.erf(x[0]),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_an_expression_has_numpys_value_in_casadi_and_in_native_code(formula):
    expected = np.asarray(formula(X), dtype=float)
    m = oc.Model(horizon=1)
    x, y = m.state("x", size=3), m.state("y", size=expected.size)
    value = oc.vector(*np.ravel(result)) if isinstance(result := formula(x), np.ndarray) else result
    assert value.shape == expected.shape
    m.dynamics(x.dot == 0, y.dot == value.reshape(-1))
    m.minimize(x[0].final)
    problem = m.compile()
    function = ca.Function("f", [problem.x], [problem.phases[0].dynamics[3:]])
    point = np.concatenate([X, np.zeros(expected.size)])
    assert function(point).full().ravel() == pytest.approx(expected.ravel(), abs=1e-13)
    assert Native(function)(point) == pytest.approx(expected.ravel(), abs=1e-13)


def mass(cost=None, limit=None, dynamics=None):
    m = oc.Model("mass", horizon=1)
    s, v, u = m.state("s", initial=0), m.state("v", initial=1), m.control("u")
    m.dynamics(dynamics(s, v, u) if dynamics else [s.dot == v, v.dot == u])
    m.subject_to(0 == s.final, 2 * v.final == 0, limit(u) if limit else [u <= 2.5, u >= -2.5])
    m.minimize(cost(u) if cost else oc.integral(u**2 / 2))
    return m


@pytest.mark.parametrize(
    "spelling",
    [
        {},
        {"cost": lambda u: oc.integral(u * u) / 2},
        {"cost": lambda u: np.float64(0.25) * oc.integral(u**2) + oc.integral(np.square(u) / 4)},
        {"cost": lambda u: 1 - (1 - 0.5 * oc.integral(oc.vector(u) @ oc.vector(u)))},
        {"limit": lambda u: [np.float64(-2.5) <= u, 5 >= 2 * u]},
        {"limit": lambda u: np.array([1, -1]) * u <= np.array([2.5, 2.5])},
        {"limit": lambda u: abs(u) <= 2.5},
        {"limit": lambda u: (u >= -2.5) & (u <= 2.5)},
        {"dynamics": lambda s, v, u: [u == v.dot, v == s.dot]},
        {"dynamics": lambda s, v, u: [2 * v.dot - 2 * u == 0, s.dot + v.dot == v + u]},
        {
            "dynamics": lambda s, v, u: (
                oc.vector(s, v).dot == np.array([[0, 1], [0, 0]]) @ oc.vector(s, v) + [0, u]
            )
        },
    ],
)
@pytest.mark.parametrize("backend", ["casadi", "splitting"])
def test_equivalent_spellings_give_the_same_optimum(spelling, backend):
    assert mass(**spelling).solve(backend, steps=100, scheme="euler").cost == pytest.approx(
        2.4798386, abs=1e-6
    )


@pytest.mark.parametrize(
    "ball",
    [
        lambda u: oc.norm(u) <= 2,
        lambda u: 4 >= u[0] ** 2 + u[1] ** 2,
        lambda u: u @ u / 4 - 1 <= 0,
        lambda u: 3 * oc.sqrt(oc.sum(u**2)) <= 6,
    ],
)
def test_a_ball_is_recognised_however_it_is_spelt(ball):
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=[1, 1]), m.control("u", size=2)
    m.dynamics(x.dot == u)
    m.subject_to(ball(u), u[0] ** 2 + 2 * u[1] ** 2 <= 9)
    m.minimize(x[0].final)
    (found,) = structure(m.compile()).balls
    assert (found.indices, float(found.radius)) == ((0, 1), pytest.approx(2))


def test_a_relation_keeps_its_sides():
    m = oc.Model(horizon=1)
    x, v = m.state("x"), m.state("v")
    assert [repr(r) for r in (x.dot == v, v == x.dot, 2 * x <= v)] == [
        "x.dot == v",
        "v == x.dot",
        "2 * x <= v",
    ]


def test_dot_follows_the_chain_rule_in_dynamics_and_in_results():
    m = oc.Model(horizon=1)
    x, y = m.state("x", initial=1), m.state("y", initial=0)
    m.control("u")
    m.dynamics(y.dot == (m.t * x**2).dot, x.dot == -x)
    m.minimize(y.final)
    run = oc.simulate(m, lambda x, t: 0, steps=10)
    assert run[y] == pytest.approx(run.t * np.exp(-2 * run.t), abs=1e-8)
    assert run[x.dot.dot] == pytest.approx(run[x])


def test_instants_between_nodes_static_unknowns_and_constant_results():
    m = oc.Model(horizon=2)
    x, u, c = m.state("x", initial=0), m.control("u"), m.variable("c", bounds=(1, 3))
    m.dynamics(x.dot == u)
    m.subject_to(x.at(0.7) == c)
    m.minimize(oc.integral(u**2))
    sol = m.solve("casadi", steps=4, scheme="rk4")
    assert sol.cost == pytest.approx(1 / 0.7, abs=1e-6)
    assert (sol[c], sol.at(0.7)["x"], sol[x.at(0.35)], sol[m.horizon]) == pytest.approx(
        (1, 1, 0.5, 2), abs=1e-6
    )
    assert sol[oc.integral(u)] == pytest.approx(sol[x.final], abs=1e-6)
    assert sol[oc.max_over_time(2 * x)] == pytest.approx(2, abs=1e-5)
    assert sol[u].shape == sol[x + m.t].shape == sol.t.shape
    assert c in sol and "y" not in sol


def test_a_running_term_may_read_the_final_state():
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=0), m.control("u", bounds=(-4, 4))
    m.dynamics(x.dot == u)
    m.subject_to(u <= 1 + x.final / 2)
    m.maximize(x.final)
    assert m.solve("casadi", steps=10).cost == pytest.approx(2, abs=1e-5)


def test_discrete_time_discounts_and_indexes_data_by_stage():
    m = oc.Model(stages=3, discount=math.log(2))
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.next == x + u)
    m.minimize(oc.sum_over_time(m.parameter("c", [1, 2, 8])[m.t] * (1 + (u - 1) ** 2)) + 0 * x.final)
    sol = m.solve("casadi")
    assert sol.cost == pytest.approx(1 + 2 / 2 + 8 / 4)
    assert sol[x] == pytest.approx([0, 1, 2, 3], abs=1e-6)


@pytest.mark.parametrize("backend", ["casadi", "splitting"])
def test_a_limit_on_a_step_does_not_reach_past_the_last_stage(backend):
    m = oc.Model(stages=3)
    s, v, u = m.state("s", initial=0), m.state("v", initial=0), m.control("u", bounds=(-1, 1))
    m.dynamics(s.next == s + v, v.next == v + u)
    m.subject_to(s.next - s <= 0.5)
    m.maximize(v.final)
    assert m.solve(backend).cost == pytest.approx(1.5, abs=1e-6)


def test_phases_jump_and_a_rate_limit():
    m = oc.Model()
    x, u = m.state("x", initial=0, final=3), m.control("u", bounds=(0, 1))
    first, second = m.phase("slow", duration=1), m.phase("fast", duration=oc.free(1))
    first.dynamics(x.dot == u)
    first.jump(x.next == x + 1)
    second.dynamics(x.dot == 2 * u)
    m.subject_to(u.initial == 0, u.dot <= 1)
    m.minimize(m.horizon)
    sol = m.solve("casadi")
    assert sol.cost == pytest.approx(1.75, abs=1e-5) and sol.check.ok
    assert (sol[x.at(first.end)], sol[x.at(second.start)]) == pytest.approx((0.5, 1.5), abs=1e-5)


@pytest.mark.parametrize("bounds", [None, (-5, 5), (0, None)])
def test_a_free_time_stays_positive(bounds):
    m = oc.Model(horizon=oc.free(1, bounds))
    x, u = m.state("x", initial=0), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u)
    m.minimize(m.horizon)
    assert 0 < m.solve("casadi").cost < 1e-3


def test_a_sum_of_a_hundred_thousand_terms_compiles_prints_and_pickles():
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=1), m.control("u")
    total = 0
    for _ in range(100_000):
        total = total + x
    m.dynamics(x.dot == u - total / 100_000)
    m.minimize(oc.integral(u**2))
    assert len(repr(total)) < 200
    problem = pickle.loads(pickle.dumps(m)).compile()
    assert float(problem.stage_function(problem.phases[0].dynamics)(0, 2, 0, [], [])) == pytest.approx(-2)


def test_a_solution_outlives_changes_to_its_model():
    m = mass()
    before = m.solve("casadi", steps=20)
    m.subject_to(m["s"] <= 0.1)
    assert not m.solve("casadi", steps=20).success
    assert before.check.ok and before[m["s"] * 2].max() > 0.3


def test_a_small_mass_matrix_is_inverted_without_roots():
    m = oc.Model(horizon=1)
    q, v, force = m.state("q", size=2), m.state("v", size=2), m.control("force", size=2)
    inertia = np.array([[2, oc.cos(q[1])], [oc.cos(q[1]), 1]])
    m.dynamics(q.dot == v, inertia @ v.dot + q.dot == force)
    m.minimize(oc.integral(force @ force))
    problem = m.compile()
    rates = problem.phases[0].dynamics
    found = problem.stage_function(rates)(0, [0, 0.5, 1, 2], [4, 3], [], []).full().ravel()
    assert found == pytest.approx([1, 2, *np.linalg.solve([[2, np.cos(0.5)], [np.cos(0.5), 1]], [3, 1])])
    assert "sqrt" not in str(rates)
