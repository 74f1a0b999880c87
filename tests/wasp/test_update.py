"""The order of an update's error, its own estimate of it, and what it says when there is no update."""

import numpy as np
import pytest

import ocdsl as oc

METHODS = pytest.mark.parametrize("method", ["dp", "trajectory"])


def random_model(seed):
    """Smooth, with a curved constraint that is active, and `eps` in the dynamics, the cost and the limit."""
    random = np.random.default_rng(seed)
    m = oc.Model("random", stages=3)
    eps = m.parameter("eps", 0.0)
    a, b, c, d = (base + eps * random.uniform(0.3, 1) * random.choice([-1, 1]) for base in (0.8, 1, 1, 0.5))
    x, u = m.state("x", initial=4), m.control("u", size=2)
    m.dynamics(x.next == a * x + 0.1 * oc.sin(x) + u[0] + random.uniform(0.3, 1) * u[1])
    m.subject_to(u[0] ** 2 + random.uniform(1, 2) * u[1] ** 2 + 0.01 * x <= d**2)
    m.minimize(oc.sum_over_time(b * x**2 + 0.1 * u @ u + 0.3 * c * oc.exp(u[1])) + (x**2).final)
    return m


@METHODS
@pytest.mark.parametrize("seed", range(4))
def test_halving_the_step_quarters_the_errors(method, seed):
    m = random_model(seed)
    options = {"domain": {"x": (0.5, 5)}, "grid": 401} if method == "dp" else {}
    old, errors = m.solve("wasp", **options), []
    for eps in (0.01, 0.005):
        new = old.perturb({"eps": eps})
        true = m.solve("casadi", parameters={"eps": eps}, tol=1e-12)
        wrong = np.abs(new["u"] - true["u"]).max()
        errors.append([wrong, abs(new.value([4.0]) - true.cost)])
        assert new.stats["trusted"] and 0.5 < new.stats["control_error"] / wrong < 2
    (policy, value), (half_policy, half_value) = errors
    assert 3.5 < policy / half_policy < 4.5
    # The value is of higher order, and along a path it reaches the accuracy of the reference.
    assert half_value < max(value / 3.5, 5e-9)


def test_the_gains_and_the_value_are_those_of_the_riccati_equation():
    random = np.random.default_rng(0)
    A, B = np.eye(12) + 0.1 * random.standard_normal((12, 12)), random.standard_normal((12, 3))
    m = oc.Model("linear", stages=15)
    x, u = m.state("x", initial=np.ones(12)), m.control("u", size=3)
    m.dynamics(x.next == A @ x + B @ u)
    m.minimize(oc.sum_over_time(x @ x + m.parameter("r", 1.0) * u @ u) + (x @ x).final)
    sol, P, elsewhere = m.solve("wasp"), np.eye(12), random.standard_normal(12)
    for t in reversed(range(15)):
        K = np.linalg.solve(np.eye(3) + B.T @ P @ B, B.T @ P @ A)
        P = np.eye(12) + A.T @ P @ (A - B @ K)
        assert sol.policy(elsewhere, t) == pytest.approx(-K @ elsewhere, abs=1e-7)
        assert sol.value(elsewhere, t) == pytest.approx(elsewhere @ P @ elsewhere)
    assert sol.costate("x")[0] == pytest.approx(2 * P @ np.ones(12))
    assert sol.sensitivity("r") == pytest.approx(np.sum(sol["u"][:-1] ** 2))


@METHODS
def test_a_chain_of_small_steps_goes_where_one_large_step_is_not_trusted(method):
    m, goal = oc.models.load("allocation"), np.array([14.0, 4, 3, 10])
    sol = m.solve("wasp", method=method)
    jump = sol.perturb({"weights": goal})
    assert not jump.stats["trusted"] and "too large to trust" in jump.message and jump.status != "optimal"
    for weights in np.linspace([5, 4, 3, 10], goal, 21)[1:]:
        sol = sol.perturb({"weights": weights})
        assert sol.stats["trusted"]
    assert sol["u"][:3] == pytest.approx(2.5 * goal[:3] / goal.sum(), rel=2e-3)


@METHODS
def test_an_update_leaves_the_old_solution_alone_and_can_move_the_start(method):
    old = oc.models.load("allocation").solve("wasp", method=method)
    before = old.policy([2.0], 1)
    old.perturb({"weights": [5, 4.4, 3, 10]})
    assert old.policy([2.0], 1) == before
    assert old.perturb({}).cost == pytest.approx(old.cost, abs=1e-10)
    assert old.perturb({"start": 2.2})["u"][:3] == pytest.approx([0.5, 0.4, 0.3], abs=1e-7)


@METHODS
def test_a_constraint_that_comes_and_goes(method):
    m = oc.Model("reach", stages=4)
    x, u = m.state("x", initial=0), m.control("u", bounds=(-2, 2))
    m.dynamics(x.next == x + u)
    m.subject_to(x.final <= m.parameter("cap", 4.1))
    m.minimize(oc.sum_over_time((u - 1) ** 2))
    free = m.solve("wasp", method=method)
    capped = free.perturb({"cap": 3.8})
    assert capped.success and capped["x"][-1] <= 3.8 + 1e-9
    assert capped["u"] == pytest.approx(0.95, abs=1e-4)
    assert capped.sensitivity("cap") == pytest.approx(-0.1, abs=1e-3)
    assert capped.costate("x") == pytest.approx(0.1, abs=1e-3)
    released = m.solve("wasp", method=method, parameters={"cap": 3.9}).perturb({"cap": 4.1})
    assert released["u"] == pytest.approx(1, abs=1e-4)

    impossible = free.perturb({"cap": -9})
    assert impossible.status == "infeasible" and not impossible.success


def two_controls(cost, *limits):
    m = oc.Model("two controls", stages=3)
    r, x, u = m.parameter("r", 1.0), m.state("x", initial=0), m.control("u", size=2)
    m.dynamics(x.next == x + u[0] + u[1])
    for name, scale in limits:
        m.subject_to(scale * (u[0] + u[1]) <= scale * r, name=name)
    m.minimize(oc.sum_over_time(cost(u)) + 10 * ((x - 5 * r) ** 2).final)
    return m


@METHODS
def test_a_singular_hessian_is_named(method):
    old = two_controls(lambda u: (u[0] + u[1]) ** 2).solve("wasp", method=method)
    new = old.perturb({"r": 1.1})
    assert old.success and new.status == "failed" and "Hessian is singular" in new.message


@METHODS
def test_dependent_constraints_are_named(method):
    old = two_controls(lambda u: u @ u, ("once", 1), ("twice", 2)).solve("wasp", method=method)
    new = old.perturb({"r": 0.9})
    assert old.success and new.status == "failed"
    assert all(word in new.message for word in ("dependent", "'once'", "'twice'"))


def test_an_unknown_parameter_is_named():
    with pytest.raises(oc.ModelError, match="'vref'.*'v_ref'"):
        oc.models.load("cruise").solve("wasp").perturb({"vref": 11})


@pytest.mark.parametrize("grid", [201, 8001])
def test_an_update_over_many_stages_is_as_good_on_a_fine_grid(grid):
    """Growth with log utility. Far from the end, the optimum consumes (1 - alpha beta) k^alpha."""
    m = oc.Model("growth", stages=20, discount=-np.log(0.95))
    k, c = m.state("k", initial=0.1, bounds=(0.01, 1)), m.control("c", bounds=(1e-3, 1))
    m.dynamics(k.next == k ** m.parameter("alpha", 0.3) - c)
    m.maximize(oc.sum_over_time(oc.log(c)))
    solution, capital, errors = m.solve("wasp:dp", grid=grid), np.linspace(0.05, 0.9, 333), []
    for alpha in (0.32, 0.31, 0.305):
        policy = solution.perturb({"alpha": alpha}).policy(capital)[:, 0]
        errors.append(np.abs(policy - (1 - 0.95 * alpha) * capital**alpha).max())
    assert np.divide(errors[:-1], errors[1:]) == pytest.approx(4, rel=0.2)


@pytest.mark.parametrize("change", [0.05, 0.1])
def test_a_grid_update_in_which_a_state_limit_becomes_active(change):
    m = oc.Model("tank", horizon=10)
    level, inflow = m.state("level", initial=1, bounds=(0.1, 2.05)), m.control("inflow", bounds=(0, 1.2))
    m.dynamics(level.dot == inflow - m.parameter("drain", 0.5) * oc.sqrt(level))
    m.minimize(oc.integral((level - m.parameter("wish", 2.0)) ** 2 + 0.1 * inflow**2))
    mesh, moved = {"steps": 50, "scheme": "heun"}, {"drain": 0.5 * (1 + change), "wish": 2 * (1 + change)}
    updated = m.solve("wasp:dp", **mesh).perturb(moved)
    assert updated.stats["trusted"]
    assert updated.cost == pytest.approx(m.solve("casadi", parameters=moved, **mesh).cost, rel=1e-4)
