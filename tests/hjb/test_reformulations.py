"""Models that a grid takes only as rewritten, or by optimal stopping. Each optimum is a closed form."""

import math

import numpy as np
import pytest

import ocdsl as oc
from ocdsl.backends.hjb import HjbBackend


def scalar(horizon=1.0, bounds=None, discount=0.0, **ends):
    m = oc.Model("scalar", horizon=horizon, discount=discount)
    return m, m.state("x", **ends), m.control("u", bounds=bounds)


def static_unknown():
    m, x, u = scalar(initial=0, final=1)
    k = m.variable("k")
    m.dynamics(x.dot == u + k)
    m.minimize(oc.integral(u**2) + 3 * k**2)
    return m, 0.75, "an axis for k"


def bounded_integral():
    # By Cauchy and Schwarz, the best control is constant.
    m, x, u = scalar(bounds=(-2, 2), initial=0)
    m.dynamics(x.dot == u)
    m.subject_to(oc.integral(u**2) <= 1, name="energy")
    m.minimize((x.final - 3) ** 2)
    return m, 4.0, "an axis for energy"


def square_of_an_integral():
    m, x, u = scalar(bounds=(-2, 2), initial=0)
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u) ** 2 + (x.final - 1) ** 2 + oc.integral(u**2))
    return m, 2 / 3, "axes for the integrals"


def bounded_maximum():
    m, x, u = scalar(initial=0)
    m.dynamics(x.dot == u)
    m.subject_to(oc.max_over_time(x) <= 1)
    m.minimize(oc.integral(u**2) + (x.final - 4) ** 2)
    return m, 10.0, "a constraint at all times"


def periodic():
    # x = cos(t) / 2 solves the Euler-Lagrange equation.
    m, x, u = scalar(2 * math.pi)
    m.dynamics(x.dot == u)
    m.subject_to(x.initial == x.final)
    m.minimize(oc.integral((x - oc.cos(m.t)) ** 2 + u**2))
    return m, math.pi / 2, "the start of x held"


def algebraic():
    m, x, u = scalar(2.0, initial=1)
    z = m.algebraic("z")
    m.dynamics(x.dot == z, (2 + x**2) * z == u)
    m.minimize(oc.integral(x**2 + z**2))
    return m, math.tanh(2), "put into the steps"


def phases():
    # With a second phase of length d, the cost is 9 / (1 + 4 d) + 1 + d.
    m = oc.Model("two gears")
    x, u = m.state("x", initial=0, final=3), m.control("u")
    m.phase("low", duration=1).dynamics(x.dot == u)
    m.phase("high", duration=oc.free(1)).dynamics(x.dot == 2 * u)
    m.minimize(oc.integral(u**2) + m.horizon)
    return m, 3.75, "the phases as one"


def waypoints():
    # Straight to 0.6 at t = 0.3, and then a compromise over half a unit of time.
    m, x, u = scalar(bounds=(-5, 5), initial=0)
    m.dynamics(x.dot == u)
    m.subject_to(x.at(0.3) >= 0.6)
    m.minimize(oc.integral(u**2) + 10 * (x.at(0.8) - 0.1) ** 2)
    return m, 0.6**2 / 0.3 + 0.5**2 / (0.5 + 0.1), None


def free_horizon_with_a_final_cost():
    # At the best speed, 1, each unit of distance costs 2, so it stops one short of the goal.
    m, x, u = scalar(oc.free(1), (-3, 3), initial=0)
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2 + 1) + (x.final - 3) ** 2)
    return m, 5.0, None


def when_to_sell():
    # exp(-T / 10) (1 + T) is greatest at T = 9, far beyond the guess.
    m, x, u = scalar(oc.free(2), (0, 1), initial=1)
    m.dynamics(x.dot == u)
    m.maximize(oc.exp(-0.1 * m.horizon) * x.final)
    return m, 10 * math.exp(-0.9), None


REWRITTEN = [
    static_unknown,
    bounded_integral,
    square_of_an_integral,
    bounded_maximum,
    periodic,
    algebraic,
    phases,
]


def closed_loop_costs(solution):
    return np.array([part.cost for part in solution.trace if part.algorithm == "closed loop"])


@pytest.mark.parametrize("case", REWRITTEN)
def test_the_grid_comes_near_and_the_polish_is_exact(case):
    m, optimum, note = case()
    solution = m.solve("hjb", grid=61)
    assert solution.status == "optimal" and solution.check.ok
    assert solution.cost == pytest.approx(optimum, rel=1e-6)
    assert np.nanmin(np.abs(closed_loop_costs(solution) / optimum - 1)) < 0.02
    assert any(note in part.note for part in solution.trace)
    with pytest.raises(oc.UnsupportedError, match="pure=True"):
        m.solve("hjb", pure=True)


@pytest.mark.parametrize("case", [waypoints, free_horizon_with_a_final_cost, when_to_sell])
def test_the_sweeps_alone_take_instants_and_stopping(case):
    m, optimum, _ = case()
    solution = m.solve("hjb", pure=True)
    assert solution.success and solution.cost == pytest.approx(optimum, rel=0.01)
    assert solution.stats["value"] == pytest.approx(optimum, rel=0.01)
    assert ("optimal stopping" in solution.algorithm) == (case is not waypoints)


@pytest.mark.parametrize(("bounds", "horizon"), [((0, 1.5), 1.5), ((2.7, 9), 2.7)])
@pytest.mark.parametrize("steps", [None, 7])
def test_stopping_keeps_the_bounds_of_the_horizon_and_given_steps(bounds, horizon, steps):
    m, x, u = scalar(oc.free(horizon, bounds=bounds), (-3, 3), initial=0)
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2 + 1) + (x.final - 3) ** 2)
    solution = m.solve("hjb", steps=steps, grid=101, pure=True)
    assert solution.t[-1] == pytest.approx(horizon) and steps in (None, len(solution.t) - 1)
    assert solution.success and solution.cost == pytest.approx(horizon + 9 / (1 + horizon), rel=1e-3)


def test_a_gain_is_designed_over_an_infinite_horizon():
    m = oc.Model("gain", horizon=math.inf, discount=1)
    k, x = m.variable("k", bounds=(0, 4)), m.state("x", initial=1)
    m.dynamics(x.dot == -k * x)
    m.minimize(oc.integral(x**2) + 2 * k / 9)  # 1 / (1 + 2 k) + 2 k / 9
    solution = m.solve(grid=41)
    assert solution.cost == pytest.approx(5 / 9, rel=1e-4) and solution[k] == pytest.approx(1, abs=0.02)


def cake(utility, factor, interest=1.0, size=2.5):
    m = oc.Model("cake", stages=math.inf, discount=-math.log(factor))
    left, eaten = m.state("left", initial=size, bounds=(0, None)), m.control("eaten", bounds=(0, None))
    m.dynamics(left.next == interest * (left - eaten))
    m.maximize(oc.sum_over_time(utility(eaten)))
    return m


@pytest.mark.parametrize(
    ("aversion", "factor", "interest", "size"),
    [(1.5, 0.96, 1.0, 2.5), (0.5, 0.95, 1.0, 3e6), (3.0, 0.95, 1.03, 2.5), (2.0, 0.97, 1.06, 0.1)],
)
def test_a_cake_is_eaten_at_a_constant_rate(aversion, factor, interest, size):
    solution = cake(lambda c: c ** (1 - aversion) / (1 - aversion), factor, interest, size).solve()
    share, x = 1 - (factor * interest ** (1 - aversion)) ** (1 / aversion), size * np.array([1, 0.3, 1e-3])
    values = share**-aversion * x ** (1 - aversion) / (1 - aversion)
    assert solution.status == "optimal" and solution.check.ok
    assert solution.cost == pytest.approx(values[0], rel=1e-4)
    np.testing.assert_allclose(solution.value(x), values, rtol=2e-3)
    np.testing.assert_allclose(solution.policy(x).ravel(), share * x, rtol=2e-3)


def test_wealth_is_spent_at_the_discount_rate_in_continuous_time():
    m = oc.Model("wealth", horizon=math.inf, discount=0.05)
    x, c = m.state("x", initial=100, bounds=(0, None)), m.control("c", bounds=(0, None))
    m.dynamics(x.dot == 0.02 * x - c)
    m.maximize(oc.integral(oc.log(c)))
    solution = m.solve()
    assert solution.status == "optimal" and solution.check.ok
    assert solution.cost == pytest.approx(math.log(5) / 0.05 - 0.03 / 0.05**2, rel=1e-4)
    with pytest.raises(oc.ModelError, match=r"x = -1, outside \[0, "):
        solution.policy(-1.0)


@pytest.mark.parametrize(
    "build",
    [
        lambda: cake(oc.log, 0.9),
        lambda: static_unknown()[0],
        lambda: when_to_sell()[0],
        lambda: algebraic()[0],
    ],
)
def test_a_law_drives_the_model_itself_and_survives_saving(build, tmp_path):
    m = build()
    solution = m.solve("hjb", grid=61)
    assert oc.simulate(m, solution.policy, steps=None if m.compile().discrete else 200).cost == pytest.approx(
        solution.cost, rel=0.01
    )
    solution.save(tmp_path / "law.npz")
    loaded, x = oc.load(tmp_path / "law.npz"), np.linspace(*solution.stats["domain"][0], 9)[1:]
    np.testing.assert_array_equal(loaded.value(x, 0.3), solution.value(x, 0.3))
    np.testing.assert_array_equal(loaded.policy(x, 0.3), solution.policy(x, 0.3))
    arrays = solution.candidate.feedback.to_arrays()
    for key in {"mapped.edges", "mapped.hidden", "times"} & set(arrays):
        with pytest.raises(ValueError):
            HjbBackend().load_feedback(arrays | {key: arrays[key][..., :-1]})
