"""Problems beyond least energy: the library's, degenerate ones, and warm starts."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

import ocdsl as oc


def cart(horizon=1.0, bound=None, **ends):
    m = oc.Model("cart", horizon=horizon)
    s, v = m.state("s", **ends.get("s", {"initial": 0})), m.state("v", **ends.get("v", {"initial": 0}))
    u = m.control("u", bounds=(-bound, bound) if bound else (None, None))
    m.dynamics(s.dot == v, v.dot == u)
    return m, s, v, u


@pytest.mark.parametrize(
    ("name", "scheme"),
    [
        ("steering", "heun"),
        ("bryson_denham", "rk4"),
        ("jacobson_lele", "implicit_euler"),
        ("mass_chain", "rk4"),
    ],
)
def test_agrees_with_casadi(name, scheme):
    m = oc.models.load(name)
    ours, theirs = (
        m.solve(backend, steps=40, scheme=scheme, tol=1e-9) for backend in ("splitting", "casadi")
    )
    assert ours.status == "optimal"
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-6)


@pytest.mark.parametrize(
    ("name", "cost"), [("steering", 0.687630), ("bryson_denham", 4), ("jacobson_lele", 0.1698205)]
)
def test_defaults_reach_the_continuous_optimum(name, cost):
    solution = oc.models.load(name).solve("splitting")
    assert solution.cost == pytest.approx(cost, rel=1e-5)
    assert solution.check.ok


@pytest.mark.parametrize(("floor", "cost"), [(False, 0.01142446), (True, 0.01781435)])
def test_heat_is_condensed(floor, cost):
    m = oc.models.load("heat", points=50, floor=floor)
    ours, theirs = (
        m.solve(name, steps=20, scheme="implicit_euler", tol=1e-10) for name in ("splitting", "casadi")
    )
    assert ours.stats["form"] == "condensed"
    assert ours.cost == pytest.approx(cost, abs=1e-8)
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-6)


def test_the_condensed_costate_is_the_gradient_of_the_cost():
    m, profile = oc.Model("rod", horizon=1.0), np.sin(np.linspace(0.1, 3, 40))
    y, u = m.state("y", initial=m.parameter("start", profile)), m.control("u", bounds=(-1, 1))
    m.dynamics(y.dot == 100 * (np.eye(40, k=1) + np.eye(40, k=-1) - 2 * np.eye(40)) @ y + profile * u)
    m.subject_to(y >= profile / 3)
    m.minimize(oc.integral(y @ y + u**2))
    mesh, move = {"steps": 10, "scheme": "implicit_euler"}, 1e-5 * np.cos(np.arange(40))
    up, down = (m.solve("splitting", **mesh, parameters={"start": profile + d}) for d in (move, -move))
    solution = m.solve("splitting", **mesh)
    assert solution.stats["form"] == "condensed"
    assert solution.costate("y")[0] @ move == pytest.approx((up.cost - down.cost) / 2, rel=1e-4)


def test_an_unstable_system_over_a_long_horizon():
    a, b, start = np.array([[1.5, 1], [0, 2]]), np.array([[0.0], [1]]), np.array([1.0, -1])
    m = oc.Model("unstable", stages=3000)
    x, u = m.state("x", initial=start, final=0), m.control("u", size=1)
    m.dynamics(x.next == a @ x + b @ u)
    m.minimize(oc.sum_over_time(u @ u))
    to_go = solve_discrete_are(a, b, np.zeros((2, 2)), np.eye(1))
    solution = m.solve("splitting")
    assert solution.cost == pytest.approx(start @ to_go @ start, rel=1e-8)
    assert solution.costate("x")[0] == pytest.approx(2 * to_go @ start, rel=1e-6)


def test_minimum_fuel_and_least_peak():
    m, _, _, u = cart(3.0, 1, s={"initial": 2, "final": 0}, v={"initial": 0, "final": 0})
    m.minimize(oc.integral(abs(u)))
    solution = m.solve("splitting", steps=300, scheme="rk4")
    assert solution["u"][:-1] == pytest.approx(np.repeat([-1, 0, 1], 100), abs=1e-5)
    m, _, _, u = cart(s={"initial": 0, "final": 0}, v={"initial": 1, "final": 0})
    m.minimize(oc.max_over_time(abs(u)))
    assert m.solve("splitting").cost == pytest.approx(1 + 2**0.5, rel=1e-5)


@pytest.mark.parametrize(("target", "status"), [(np.exp(-1), "optimal"), (0.0, "infeasible")])
def test_an_uncontrollable_state(target, status):
    m = oc.Model("uncontrollable", horizon=1.0)
    x, y, u = m.state("x", initial=0, final=1), m.state("y", initial=1, final=target), m.control("u")
    m.dynamics(x.dot == u, y.dot == -y)
    m.minimize(oc.integral(u**2))
    solution = m.solve("splitting", steps=20, scheme="rk4")
    assert solution.status == status
    if solution.success:
        assert solution.cost == pytest.approx(1)
    else:
        assert solution.stats["conflicts"] == ["the final value of y"]
        assert solution.stats["distance"] == pytest.approx(np.exp(-1), rel=1e-3)


@pytest.mark.parametrize("weight", [0, 1])
@pytest.mark.parametrize(("total", "status"), [(1, "optimal"), (1 + 3e-7, "optimal"), (1.1, "infeasible")])
def test_redundant_end_conditions(weight, total, status):
    m, s, v, u = cart(s={"initial": 0, "final": 1}, v={"initial": 0, "final": 0})
    m.subject_to(s.final + v.final == total)
    m.minimize(oc.integral(u**2 + weight * 1e-9 * s**2))
    solution = m.solve("splitting", steps=100, scheme="rk4")
    assert solution.status == status
    assert not solution.success or solution.cost == pytest.approx(12 / (1 - 1e-4), rel=1e-5)


@pytest.mark.parametrize(("bound", "status"), [(1, "optimal"), (None, "unbounded")])
def test_no_control_weight(bound, status):
    m, s, _, _ = cart(bound=bound)
    m.maximize(s.final)
    solution = m.solve("splitting", steps=30)
    assert solution.status == status
    assert not solution.success or solution.cost == pytest.approx(0.5) == solution.upper_bound


def test_a_free_periodic_start_a_waypoint_and_a_static_unknown():
    m, s, v, u = cart(s={}, v={})
    level = m.variable("level", bounds=(1, 5))
    m.subject_to(s.final == s.initial, v.final == v.initial, s.initial == 0, s.at(0.5) >= level)
    m.minimize(oc.integral(u**2) + level)
    solution = m.solve("splitting", steps=999)  # the waypoint falls between two nodes
    assert solution.cost == pytest.approx(2 * 12 * 8 + 1, rel=1e-4)  # two moves from rest to rest
    assert solution["level"] == pytest.approx(1)


def test_phases_with_a_jump():
    m = oc.Model("phases")
    x, u = m.state("x", initial=0, final=4), m.control("u")
    first, second = m.phase("first", duration=1.0), m.phase("second", duration=2.0)
    first.dynamics(x.dot == u)
    first.jump(x.next == 2 * x + 1)
    second.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2))
    assert m.solve("splitting", steps=300).cost == pytest.approx(3**2 / (2**2 + 2))


def test_multipliers_and_sensitivities_of_a_state_constraint():
    m, s, _, u = cart(s={"initial": 0, "final": 0}, v={"initial": 1, "final": -1})
    m.subject_to(s <= m.parameter("wall", 1 / 9))
    m.minimize(oc.integral(m.parameter("price", 1.0) * u**2 / 2))
    solution = m.solve("splitting", steps=300)
    # The cost is 4 price / (9 wall).
    assert solution.sensitivity("wall") == pytest.approx(-36, rel=1e-3)
    assert solution.sensitivity("price") == pytest.approx(4, rel=1e-3)
    assert solution.multipliers["s"].sum() / 300 == pytest.approx(36, rel=1e-3)


@pytest.mark.parametrize("with_guess", [False, True])
def test_a_changed_start_reuses_the_factorisation_and_the_iterate(with_guess):
    m, start = oc.models.load("mass_chain"), np.array([2.0, 3, 1, -1, 2, 3]) * (1 + 1e-6)
    first = m.solve("splitting", steps=30)
    again = m.solve("splitting", steps=30, parameters={"start": start}, guess=first if with_guess else None)
    assert (again.stats["iterations"], again.stats["factorisations"]) == (1, 0)
    cold = m.solve("splitting", steps=30, parameters={"start": start})
    assert cold.stats["iterations"] > 1
    assert again.cost == pytest.approx(cold.cost, rel=1e-8)
    assert again.cost != pytest.approx(first.cost, rel=1e-7)


@pytest.mark.parametrize("options", [{"lam": 0.5}, {"alpha": 0.9, "beta": 0.7, "swap": True}])
def test_the_plain_iteration_on_a_state_constraint(options):
    m, mesh = oc.models.load("jacobson_lele"), {"steps": 30, "scheme": "heun"}
    plain = m.solve("splitting", **mesh, **options)
    assert plain.stats["newton_steps"] == 0
    assert plain.cost == pytest.approx(m.solve("splitting", **mesh).cost, rel=1e-6)
    with pytest.raises(oc.UnsupportedError, match="nearest point"):
        m.solve("splitting:dykstra")


def test_a_time_limit_is_no_false_success():
    solution = oc.models.load("bryson_denham").solve("splitting", steps=300_000, time_limit=1e-6)
    assert solution.status in ("feasible", "failed")
    assert "time limit" in solution.message and solution.lower_bound is None


@pytest.mark.parametrize(
    ("noise", "far", "unit"), [(1e-16, None, 1), (1e-16, None, 1e8), (0, 1e20, 1), (0, None, 1e-10)]
)
def test_rounding_in_the_data_far_bounds_and_odd_units_change_nothing(noise, far, unit):
    m = oc.Model("cart", horizon=1.0)
    s, v = m.state("s", initial=noise, final=1), m.state("v", initial=noise, final=noise)
    u = m.control("u", bounds=(far and -far, far)) / unit
    m.dynamics(s.dot == v, v.dot == u + noise)
    m.minimize(oc.max_over_time(abs(u)))
    solution = m.solve("splitting", steps=200, scheme="rk4")
    assert solution.cost == pytest.approx(4, rel=1e-6) == solution.lower_bound


@pytest.mark.parametrize("slope", [1e-6, 1e-9, 1e-12])
def test_a_faint_slope_that_leads_far_away(slope):
    m, s, _, u = cart(s={"initial": 1})
    far = m.variable("far", bounds=(-1, None))
    m.subject_to(slope * far <= 1)
    m.minimize(oc.integral(u**2) + oc.integral(1e-3 * s**2) - slope * far)
    solution = m.solve("splitting", steps=20, tol=1e-4)
    assert solution["far"] * slope == pytest.approx(1, rel=1e-4)
    assert solution.cost - 1e-4 <= solution.lower_bound <= 1e-3 - 1  # the cost of u = 0


@pytest.mark.parametrize(("seconds", "status"), [(75.0, "infeasible"), (81.0, "optimal")])
def test_a_soft_landing_on_the_edge_of_its_fuel(seconds, status):
    """Thrust limits as cones in the logarithm z of the mass."""
    m, burn = oc.Model("landing", horizon=seconds), 5.09e-4
    r = m.state("r", initial=[1500, 500 * (status == "infeasible"), 2000], final=0)
    v = m.state("v", initial=[-75, 0, 100], final=0)
    z = m.state("z", initial=np.log(1905), bounds=(np.log(1505), None))
    u, size = m.control("u", size=3), m.control("size")
    m.dynamics(r.dot == v, v.dot == u - np.array([3.7114, 0, 0]), z.dot == -burn * size)
    lightest = 1905 - burn * 13260 * m.t
    d = z - oc.log(lightest)
    m.subject_to(size * lightest <= 13260 * (1 - d), size * lightest >= 4972 * (1 - d + d**2 / 2))
    m.subject_to(oc.norm(u) <= size, 0.07 * oc.norm(r[1:]) <= r[0])
    m.maximize(z.final)
    solution = m.solve("splitting", steps=250)
    assert solution.status == status
    assert solution.success or "the bounds of z" in solution.stats["conflicts"]


def test_refinement_gives_up_on_an_impulse_and_says_so():
    m, _, _, u = cart(s={"initial": 0, "final": 1}, v={"initial": 0, "final": 0})
    m.minimize(oc.integral(abs(u)))
    solution = m.solve("splitting")
    assert solution.status == "optimal" and solution.cost == pytest.approx(2, rel=1e-3)
    assert "give more `steps`" in solution.message


@pytest.mark.parametrize("name", ["bryson_denham", "jacobson_lele"])
def test_a_solve_in_the_memory_of_the_last_is_as_cold_as_the_first(name):
    m = oc.models.load(name)
    first = m.solve("splitting", steps=100, scheme="euler")
    second = m.solve("splitting", steps=100, scheme="euler")
    for count in ("iterations", "factorisations"):
        assert second.stats[count] == first.stats[count]
    np.testing.assert_array_equal(second["u"], first["u"])
