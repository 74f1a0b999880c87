"""Rates, control horizons and `applied`, against least squares in the controls."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import ocdsl as oc

N = 6


def lag(discrete=True, limit=None, move_cost=0.0, effort=1e-6):
    m = oc.Model("lag", **({"stages": N} if discrete else {"horizon": N / 2}))
    y, u = m.state("y", initial=0), m.control("u")
    m.dynamics(y.next == 0.9 * y + 0.2 * u if discrete else y.dot == u - y)
    rate = u.next - u if discrete else u.dot
    if limit is not None:
        m.subject_to(abs(rate) <= limit)
    cost = (y.next if discrete else y) ** 2 + effort * u**2
    m.minimize(
        (oc.sum_over_time if discrete else oc.integral)(cost + move_cost * rate**2 if move_cost else cost)
    )
    return m


def best_controls(y, before, limit=np.inf, move_cost=0.0, effort=1e-6, moves=range(N)):
    """Of the discrete `lag`. The unknowns are the moves, at the stages that have one."""
    k = np.arange(N)
    response, totals = np.tril(0.2 * 0.9 ** (k[:, None] - k)), np.tril(np.ones((N, N)))[:, list(moves)]
    matrix = np.vstack([response @ totals, effort**0.5 * totals, move_cost**0.5 * np.eye(len(moves))])
    offset = [0.9 ** (k + 1) * y + response.sum(axis=1) * before, np.full(N, effort**0.5 * before)]
    target = -np.concatenate([*offset, np.zeros(len(moves))])
    return before + totals @ lsq_linear(matrix, target, (-limit, limit), "bvls", 1e-14).x


@pytest.mark.parametrize("backend", ["wasp", "casadi", "splitting"])
def test_a_control_with_a_rate_answers_the_newest_measurement(backend):
    controller = lag(limit=1000).controller(backend)
    for y in (-5, 0, 5):
        controller.reset()
        controller([0], 0)
        assert controller([y], 1) == pytest.approx([-4.5 * y], abs=1e-2)


@pytest.mark.parametrize("backend", ["wasp", "casadi"])
def test_the_first_move_is_limited_and_charged_from_the_control_applied(backend):
    terms = {"limit": 2.0, "move_cost": 0.05}
    controller = lag(**terms).controller(backend)
    first = controller([3.0], 0, applied=[1.0])
    assert controller.plan["u"][:N] == pytest.approx(best_controls(3, 1, **terms), abs=1e-5)
    assert controller([0.2], 1) == pytest.approx(best_controls(0.2, first[0], **terms)[:1], abs=1e-5)
    assert controller([0.2], 2, applied={"u": 4}) == pytest.approx([2.0], abs=1e-5)


@pytest.mark.parametrize("discrete", [True, False])
def test_a_state_that_ends_with_the_control_gets_its_rate_as_from_a_policy(discrete):
    m = lag(discrete, move_cost=0.05)
    mesh = {} if discrete else {"steps": N}
    controller, policy = m.controller(**mesh), m.solve("wasp", **mesh).policy
    for t, x in enumerate([[1.0, 0.5], [-2.0, 3.0]]):
        assert controller(x, t * controller.dt) == pytest.approx(policy(x), abs=1e-7)
    fresh = m.controller(**mesh)
    assert controller([1.0], 9, applied=2) == pytest.approx(fresh([1.0], applied=2))


def test_in_continuous_time_a_rate_is_the_move_over_an_interval():
    free, loose, tight = (lag(False, limit, effort=0.01).controller(steps=N) for limit in (None, 1e3, 0.4))
    for t, y in enumerate([1.0, -2.0, 0.5, 3.0]):
        assert loose([y], t / 2) == pytest.approx(free([y], t / 2), abs=1e-7)
    assert tight([5.0], 0, applied=1.0) == pytest.approx([0.8]) and tight([5.0], 0.5) == pytest.approx([0.6])
    assert tight.plan.check.violation < 1e-6


@pytest.mark.parametrize("discrete", [True, False])
def test_a_loose_rate_limit_changes_no_simulation(discrete):
    def run(limit):
        m = lag(discrete, limit, effort=0.01)
        return oc.simulate(m, m.controller(steps=N), [2.0], noise=0.3, measurement_noise=0.1, steps=15)

    free, limited = run(None), run(1e3)
    assert limited["u"] == pytest.approx(free["u"], abs=1e-6) and limited.cost == pytest.approx(free.cost)
    tight = run(0.3)
    assert np.abs(np.diff(tight["u"])).max() == pytest.approx(0.3 if discrete else 0.15)
    assert tight.violation < 1e-7 and tight.step_seconds.shape == (15,) and tight.step_seconds.min() > 0


def test_a_simulation_charges_the_moves_that_were_made():
    m = lag(move_cost=0.5)
    run = oc.simulate(m, m.controller(), [2.0], steps=9)
    y, u = run["y"], run["u"]
    assert y[1:] == pytest.approx(0.9 * y[:-1] + 0.2 * u[:-1])
    assert run.cost == pytest.approx(y[1:] @ y[1:] + 1e-6 * u[:-1] @ u[:-1] + 0.5 * np.sum(np.diff(u) ** 2))


def test_a_simulated_policy_answers_the_newest_measurement():
    runs = [oc.simulate(m, m.solve("wasp").policy, noise=1.0) for m in (lag(), lag(limit=1000))]
    assert runs[1]["u"][:N] == pytest.approx(runs[0]["u"][:N], abs=1e-4) and np.ptp(runs[0]["u"]) > 1


def test_a_move_may_depend_on_the_state_and_the_time_before_it():
    m = oc.Model("eased", stages=3)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.next == x + u)
    m.subject_to(u.next - u <= 1 + 0.1 * m.t + 0.01 * x, u.initial == 0.5)
    m.maximize(x.final)
    controller = m.controller()
    assert controller([10.0], 0) == pytest.approx([1.6], abs=1e-6)
    assert controller([30.0], 1) == pytest.approx([2.7], abs=1e-6)
    assert controller([50.0], 2) == pytest.approx([4.1], abs=1e-6)


def test_a_plant_that_needs_the_next_control_gets_that():
    m = oc.Model("ahead", stages=2)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.next == x + u.next - 0.5 * u)
    m.minimize(oc.sum_over_time(x.next**2))
    controller = m.controller()
    assert controller([1.0], 0, applied=4) == pytest.approx([1]) and controller([3.0], 1) == pytest.approx(
        [-2.5]
    )
    assert oc.simulate(m, controller, [1.0], steps=3)["x"] == pytest.approx([1, 0, 0, 0], abs=1e-8)


@pytest.mark.parametrize("backend", ["wasp", "casadi", "splitting"])
@pytest.mark.parametrize(
    ("horizon", "moves"), [(1, [0]), (3, [0, 1, 2]), ([1, 2, 3], [0, 1, 3]), ([2, 2], [0, 2])]
)
def test_a_control_horizon_blocks_the_moves(backend, horizon, moves):
    controller = lag(effort=0.1).controller(backend, control_horizon=horizon)
    for t, y in enumerate([3.0, -1.0]):
        controller([y], t)
        assert controller.plan["u"][:N] == pytest.approx(
            best_controls(y, 0, effort=0.1, moves=moves), abs=1e-4
        )


def test_a_control_horizon_in_continuous_time_is_a_coarser_control():
    # x' = u with one constant u over T = 2 costs 2 x^2 + 4 x u + (8/3 + 2) u^2.
    m = oc.Model("integrator", horizon=2)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(x**2 + u**2))
    controller = m.controller(steps=10, control_horizon=1)
    assert [controller([1.0], 0)[0], controller([-7.0], 0.2)[0]] == pytest.approx([-3 / 7, 3])


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"control_horizon": 0}, "whole number from 1 to 6"),
        ({"control_horizon": [4, 4]}, "add up to 8"),
        ({"control_horizon": []}, "control_horizon"),
        ({"iterations": 0.5}, "whole number"),
        ({"iterations": 1, "backend": "casadi"}, "casadi takes none"),
    ],
)
def test_bad_options_are_named(options, complaint):
    with pytest.raises(oc.ModelError, match=complaint):
        lag().controller(**options)


@pytest.mark.parametrize("applied", [[np.nan], [1, 2], {"v": 1}, "off"])
def test_a_bad_applied_control_is_refused_and_changes_nothing(applied):
    controller = lag(limit=1.0).controller()
    controller([9.0], 0, applied=0)
    with pytest.raises(oc.ModelError, match="applied|'v'"):
        controller([9.0], 1, applied=applied)
    assert controller([9.0], 1) == pytest.approx([-2])
