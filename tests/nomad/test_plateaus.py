"""Small models whose best plateau is known in closed form.

Most steer x' = u over [0, 1] at the cost of the integral of u^2, so that ending at x costs x^2.
"""

import math

import numpy as np
import pytest

import ocdsl as oc

MESH = {"steps": 10, "scheme": "rk4", "budget": 6}


def line(bounds=(-10, 10), horizon=1.0, **state):
    m = oc.Model("line", horizon=horizon)
    x = m.state("x", initial=0, **state)
    u = m.control("u", bounds=bounds)
    m.dynamics(x.dot == u)
    return m, x, u, oc.integral(u**2)


def plane():
    m = oc.Model("plane", horizon=1.0)
    x = m.state("x", initial=[0, 0], size=2)
    u = m.control("u", bounds=(-10, 10), size=2)
    m.dynamics(x.dot == u)
    return m, x, oc.integral(oc.sum(u**2))


def solved(m, expected, tol=1e-4, **options):
    sol = m.solve("nomad", **MESH | options)
    assert sol.success, sol.message
    assert sol.cost == pytest.approx(expected, abs=tol)
    assert sol.check.ok, sol.check.message
    return sol


@pytest.mark.parametrize(
    ("reward", "cost", "end"),
    [
        (lambda x: 6.4 * oc.floor(x), 9 - 19.2, 3),
        (lambda x: 6.4 * oc.ceil(x), 9 - 25.6, 3),
        (lambda x: -6.4 * oc.floor(x), 9 - 25.6, -3),
        (lambda x: oc.where(x > 4, 20, 0), 16 - 20, 4),
        (lambda x: oc.where(x >= 5, 20, 0), 0, 0),
        (lambda x: 3 * oc.sign(x - 2), 4 - 3, 2),
        (lambda x: oc.where(oc.floor(x) >= 2, 3 * oc.ceil(x / 3), 0), 0, 0),
        (lambda x: oc.where(oc.floor(x) >= 2, 6 * oc.ceil(x / 3), 0), 9 - 12, 3),
        (lambda x: -5 * oc.floor(abs(x - 2.5)), 2.25, 1.5),
    ],
)
def test_each_kind_of_jump(reward, cost, end):
    m, x, _, energy = line()
    m.minimize(energy - reward(x.final))
    assert solved(m, cost)["x"][-1] == pytest.approx(end, abs=1e-3)


def test_auto_chooses_it_for_jumps_only():
    m, x, _, energy = line()
    m.maximize(4.2 * oc.floor(x.final) - energy)
    sol = m.solve()
    assert sol.backend == "nomad"
    assert sol.cost == pytest.approx(8.4 - 4, abs=1e-4)
    assert oc.models.load("steering").solve().backend != "nomad"


def test_unbounded_control_and_a_distant_threshold():
    m, x, _, energy = line(bounds=None)
    m.minimize(energy - oc.where(x.final > 500, 3e5, 0))
    solved(m, 500**2 - 3e5, tol=1.0)


def test_thousands_of_narrow_plateaus():
    m, x, _, energy = line(bounds=None)
    m.minimize(energy - oc.floor(1000 * x.final) / 10)
    solved(m, -2500, tol=1e-2)


def test_a_tiny_rectangle_that_no_sample_would_hit():
    m, x, energy = plane()
    a, b = x[0].final, x[1].final
    inside = (
        oc.where(a > 3, 1, 0) * oc.where(a < 3.01, 1, 0) * oc.where(b < -4, 1, 0) * oc.where(b > -4.01, 1, 0)
    )
    m.minimize(energy - 30 * inside)
    solved(m, 25 - 30)


def test_square_rings_end_at_a_corner():
    m, x, energy = plane()
    m.minimize(energy + 20 * oc.floor(oc.norm(x.final - np.array([3, 3]), ord=np.inf)))
    solved(m, 8)


def test_a_plateau_that_is_only_the_bound_itself():
    m, x, _, energy = line(bounds=(-10, 10))
    m.subject_to(x <= 5)
    m.minimize(energy - 20 * oc.floor(x.final))
    solved(m, 25 - 100)


@pytest.mark.parametrize(
    ("reward", "cost"),
    [
        (lambda x: 20 * oc.ceil(x), 16 - 100),
        (lambda x: oc.where(x > 5, 99, 0), 0),
    ],
)
@pytest.mark.parametrize("limits", [{"bounds": (-5, 5)}, {}])
def test_the_tolerance_buys_no_plateau_beyond_a_limit(reward, cost, limits):
    """The end cannot pass 5, by the bounds on the control or else by a constraint on the state."""
    m, x, _, energy = line(**limits)
    if not limits:
        m.subject_to(x <= 5)
    m.minimize(energy - reward(x.final))
    solved(m, cost)


def test_a_plateau_that_full_control_only_touches_is_reported_but_not_returned():
    """Rounding decides on which side of 5 the replay of u = 5 ends, and there is no room for a margin."""
    m, x, _, energy = line(bounds=(-5, 5))
    m.minimize(energy - oc.where(x.final >= 5, 99, 0))
    assert "also has a path of cost -7" in solved(m, 0).message


def test_a_jump_in_a_constraint():
    m, x, _, energy = line()
    m.subject_to(oc.floor(x.final / 2) >= 2)
    m.minimize(energy)
    solved(m, 16)


def test_a_constraint_that_mixes_a_jump_with_a_free_state():
    m, x, energy = plane()
    m.subject_to(oc.floor(x[0].final) + x[1].final >= 4.5)
    m.minimize(energy)
    assert solved(m, 4 + 6.25).stats["variables"] == ["x[0].final"]


def test_jumps_in_a_free_time_and_in_an_integral():
    m, x, u, energy = line(horizon=oc.free(1, bounds=(0.1, 10)), final=3)
    m.minimize(oc.ceil(m.horizon) + energy)
    assert solved(m, 3 + 3).t[-1] == pytest.approx(3, abs=1e-4)
    m, x, u, energy = line()
    m.minimize(oc.ceil(energy) - 4 * x.final)
    solved(m, 4 - 8)


def test_segments_keep_their_clock_and_discount():
    """With weights e^-t, moving by d over [a, b] costs d^2 / (e^b - e^a); the drift t adds t^2 / 2."""
    m = oc.Model("two stops", horizon=2.0, discount=1.0)
    x = m.state("x", initial=0)
    u = m.control("u", bounds=(-30, 30))
    m.dynamics(x.dot == u + m.t)
    m.minimize(oc.integral(u**2) - 2 * oc.floor(x.at(1.0)) + oc.floor(x.final))
    first, second = math.e - 1, math.e**2 - math.e
    best = min(
        (a - 0.5) ** 2 / first + (b - a - 1.5) ** 2 / second - 2 * a + b - 1
        for a in range(-9, 9)
        for b in range(-9, 9)
    )
    sol = solved(m, best, tol=1e-3, steps=100)
    assert sol.stats["segments"] == 2
    assert sol.candidate.knots == (1.0, 2.0)


def test_discrete_time():
    m = oc.Model("stock", stages=6)
    x = m.state("x", initial=0)
    u = m.control("u", bounds=(-2, 2))
    m.dynamics(x.next == x + u)
    m.minimize(oc.sum_over_time(u**2) - 1.4 * oc.floor(x.at(3)) + oc.where(x.final > 1, 5, 0))
    sol = m.solve("nomad")
    assert sol.cost == pytest.approx(
        min(k * k / 3 + (k - 1) ** 2 / 3 - 1.4 * k for k in range(1, 7)), abs=1e-4
    )
    assert sol.stats["segments"] == 2


def test_phases_with_a_reset():
    m = oc.Model("relay")
    x = m.state("x", initial=0)
    u = m.control("u", bounds=(-10, 10))
    first, second = m.phase("first", duration=1.0), m.phase("second", duration=1.0)
    m.dynamics(x.dot == u)
    first.jump(x.next == x - 1)
    m.minimize(oc.integral(u**2) - 4.2 * oc.floor(x.at(first.end)) + x.at(second.end) ** 2)
    solved(m, min(k * k - 4.2 * k + (k - 1) ** 2 / 2 for k in range(9)))


def test_a_dae_and_a_maximum_over_time():
    m = oc.Model("dae", horizon=1.0)
    x = m.state("x", initial=0)
    u, z = m.control("u", bounds=(-10, 10)), m.algebraic("z")
    m.dynamics(x.dot == z, 2 * z - u == 0)
    m.minimize(oc.integral(z**2) - 6.4 * oc.floor(x.final))
    assert m.solve("nomad", steps=5, budget=6).cost == pytest.approx(9 - 19.2, abs=1e-4)
    m, x, u, _ = line()
    m.minimize(oc.max_over_time(u**2) - 6.4 * oc.floor(x.final))
    solved(m, 9 - 19.2)


def test_the_replay_stays_on_the_plateau_under_a_crude_scheme():
    """Euler overrates how far x' = u - x gets, so a path that ends on the edge would really fall short."""
    m = oc.Model("leak", horizon=1.0)
    x = m.state("x", initial=0)
    u = m.control("u", bounds=(0, 10))
    m.dynamics(x.dot == u - x)
    m.minimize(oc.integral(u**2) - 10 * oc.floor(x.final))
    sol = m.solve("nomad", steps=10, scheme="euler")
    weights = np.diff(np.exp(np.linspace(-1, 0, 11)))
    assert 2 <= weights @ sol["u"][:-1] < 2.02 < sol["x"][-1]


def test_parameters_move_the_plateaus_and_the_sensitivity_follows():
    m, x, _, energy = line()
    edge = m.parameter("edge", 4.0)
    m.minimize(energy - oc.where(x.final > edge, 20, 0))
    solved(m, 16 - 20)
    assert solved(m, 4 - 20, parameters={"edge": 2}).sensitivity(edge) == pytest.approx(4, rel=1e-3)


def test_infeasible_and_unbounded_models_say_so():
    m, x, _, energy = line()
    m.subject_to(oc.floor(x.final) >= 12, name="far enough")
    m.minimize(energy)
    sol = m.solve("nomad", **MESH)
    assert sol.status == "infeasible" and "far enough" in sol.message
    m, x, _, energy = line(final=20)
    m.minimize(energy + oc.floor(x.at(0.5)))
    assert m.solve("nomad", **MESH).status == "infeasible"
    m, x, _, _ = line(bounds=None)
    m.maximize(oc.floor(x.final))
    assert m.solve("nomad", **MESH).status == "unbounded"


def test_a_guess_on_a_plateau_that_nothing_else_leads_to():
    m, x, _, energy = line()
    m.minimize(energy - oc.where(oc.exp(-((100 * (x.final - 4)) ** 2)) > 0.5, 20, 0))
    solved(m, (4 - math.sqrt(math.log(2)) / 100) ** 2 - 20, guess={"x": [0, 4.001], "u": 4.001})


def test_a_bonus_that_needs_five_tests_at_once_is_found():
    m = oc.Model("small box", horizon=1.0)
    x, u = m.state("x", initial=[0, 0, 0]), m.control("u", size=3)
    m.dynamics(x.dot == u)
    a, b, c = (x.final[i] for i in range(3))
    inside = (a > 1) & (a < 1.01) & (b < -1) & (c > 2) & (a + b < -0.5)
    m.maximize(oc.where(inside, 10, 0) - oc.integral(u @ u))
    assert m.solve("nomad", steps=4, budget=8).cost == pytest.approx(10 - 1 - 1.5**2 - 4, abs=1e-4)


def test_the_best_plateau_need_not_lie_next_to_a_good_one():
    m = oc.Model("saw", horizon=1.0)
    x, u = m.state("x", initial=0), m.control("u", bounds=(-20, 20))
    m.dynamics(x.dot == u)
    lot = oc.floor(x.final)
    m.minimize(10 * oc.cos(2.4 * lot) - 0.5 * lot + 0.02 * oc.integral(u**2))
    best = min(10 * np.cos(2.4 * k) - 0.5 * k + 0.02 * min(k**2, (k + 1) ** 2) for k in range(-20, 20))
    assert m.solve("nomad", steps=4, budget=8).cost == pytest.approx(best, abs=1e-4)


def regulator(rate, fee):
    m = oc.Model("unstable", horizon=10)
    x, u = m.state("x", initial=1), m.control("u", bounds=(-20, 20))
    m.dynamics(x.dot == rate * x + u)
    m.minimize(oc.integral(x**2 + u**2) + fee(x.final))
    return m


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("rate", [2, 5])
def test_an_unstable_plant_is_sized_by_its_answer_and_not_by_its_rollouts(rate):
    """The regulator ends near 0 and pays no fee, so the cost is Riccati's."""
    m, riccati = regulator(rate, lambda x: oc.where(abs(x) < 0.1, 0, 1)), rate + math.hypot(rate, 1)
    sol = m.solve()
    assert sol.backend == "nomad" and sol.check.ok and sol.cost == pytest.approx(riccati, rel=1e-5)
    assert m.solve("nomad", steps=400, budget=4).cost == pytest.approx(riccati, rel=2e-3)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_mesh_adapts_to_boundary_layers():
    sol = oc.models.load("hypersensitive").solve("nomad", budget=4)
    assert sol.check.ok and sol.cost == pytest.approx(6.724114, rel=1e-5)


def test_a_feasible_plateau_that_was_not_found_is_no_proof_of_infeasibility():
    m, x, _, energy = line()
    m.subject_to(oc.floor(2 * oc.exp(-((1e3 * (x.final - 4.321)) ** 2))) >= 1)
    m.minimize(energy)
    assert m.solve("nomad", **MESH).status != "infeasible"


def test_segments_on_a_horizon_that_starts_later():
    """The drift t adds 2.5 and then 3.5."""
    m = oc.Model("late", horizon=(2.0, 4.0))
    x, u = m.state("x", initial=0), m.control("u", bounds=(-9, 9))
    m.dynamics(x.dot == u + m.t)
    m.minimize(oc.integral(u**2) - 2.2 * oc.floor(x.at(3.0)) + oc.floor(x.final))
    best = min((a - 2.5) ** 2 + (b - a - 3.5) ** 2 - 2.2 * a + b - 1 for a in range(12) for b in range(12))
    sol = solved(m, best)
    assert (sol.stats["segments"], sol.stats["knots"]) == (2, [3, 4])
    assert best <= m.solve("nomad", pure=True, steps=10, budget=60).cost < best + 0.5
