"""Small problems that invite a wrong verdict. Each returns (model, truth), and says why."""

import math

import pytest
from scipy.optimize import minimize_scalar

import ocdsl as oc

INFEASIBLE, UNBOUNDED = "infeasible", "unbounded"


def _cart(name, horizon, distance, limit):
    m = oc.Model(name, horizon=horizon)
    s, v = m.state("s", initial=0, final=distance), m.state("v", initial=0, final=0)
    u = m.control("u", bounds=(-limit, limit))
    m.dynamics(s.dot == v, v.dot == u)
    return m, s, v, u


def _scalar(name, horizon, initial, final=None, bounds=None, **more):
    m = oc.Model(name, horizon=horizon, **more)
    return m, m.state("x", initial=initial, final=final), m.control("u", bounds=bounds)


def infeasible_by_1pc():
    """Rest to rest with |u| <= 1 covers at most T^2/4 = 0.990 < 1."""
    m, s, v, u = _cart("short of time", 1.99, 1, 1)
    m.minimize(oc.integral(u**2))
    return m, INFEASIBLE


def barely_feasible():
    """u is a clipped ramp of half-width d, where h^2 - d^2/3 = 1 and h = T/2."""
    m, s, v, u = _cart("just in time", 2.01, 1, 1)
    m.minimize(oc.integral(u**2))
    d = math.sqrt(3 * (1.005**2 - 1))
    return m, 2 * (1.005 - d) + 2 * d / 3


def infeasible_wall():
    """Braking from v = 1 at 1 takes 0.5; the wall is at 0.499."""
    m = oc.Model("wall", horizon=7)
    s, v, u = m.state("s", initial=0), m.state("v", initial=1), m.control("u", bounds=(-1, 1))
    m.dynamics(s.dot == v, v.dot == u)
    m.subject_to(s <= 0.499)
    m.minimize(oc.integral(u**2))
    return m, INFEASIBLE


def infeasible_nanometres():
    """A 100 nm move in metres; the actuator reaches 56 nm."""
    m, s, v, u = _cart("piezo", 1.5, 1e-7, 1e-7)
    m.minimize(oc.integral((1e7 * u) ** 2))
    return m, INFEASIBLE


def unbounded_conjugate():
    """x = A sin(pi t/T) costs A^2 T/2 (pi^2/T^2 - 1), which is negative for T > pi."""
    m, x, u = _scalar("past the conjugate point", 3.5, 0, 0)
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2 - x**2))
    return m, UNBOUNDED


def offset_state():
    """LQ regulator about an Earth radius in metres: tanh(2)."""
    m, x, u = _scalar("altitude hold", 2, 6.371e6 + 1, None, (-2, 2))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral((x - 6.371e6) ** 2 + u**2))
    return m, math.tanh(2)


def unstable_plant():
    """Riccati, settled: P = a + sqrt(a^2 + 1)."""
    m, x, u = _scalar("unstable", 10, 1, None, (-20, 20))
    m.dynamics(x.dot == 5 * x + u)
    m.minimize(oc.integral(x**2 + u**2))
    return m, 5 + math.sqrt(26)


def long_oscillator():
    """Over 50 whole periods the Gramian is T/2 times the identity, so the cost is 2/T."""
    m = oc.Model("fifty swings", horizon=100 * math.pi)
    s, v = m.state("s", initial=1, final=0), m.state("v", initial=0, final=0)
    u = m.control("u", bounds=(-0.05, 0.05))
    m.dynamics(s.dot == v, v.dot == u - s)
    m.minimize(oc.integral(u**2))
    return m, 2 / (100 * math.pi)


def bryson_denham():
    """Bryson and Ho: 4 / (9 l)."""
    m = oc.Model("Bryson-Denham", horizon=1)
    s, v = m.state("s", initial=0, final=0), m.state("v", initial=1, final=-1)
    u = m.control("u", bounds=(-20, 20))
    m.dynamics(s.dot == v, v.dot == u)
    m.subject_to(s <= 1 / 9)
    m.minimize(oc.integral(u**2 / 2))
    return m, 4.0


def free_start():
    """x = t - sinh(t - 1/2) / cosh(1/2), by the Euler-Lagrange equation."""
    m = oc.Model("free start", horizon=1)
    x, u = m.state("x", bounds=(-2, 2)), m.control("u", bounds=(-2, 2))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral((x - m.t) ** 2 + u**2))
    return m, 1 - 2 * math.tanh(0.5)


def brief_pulse():
    """A pulse of area 1 and width 0.05% of the horizon; constant u = -1/2 is best: 1/4 + 1/4 + 1."""
    m, x, u = _scalar("pulse", 1, 0, None, (-3, 3))
    m.dynamics(x.dot == u + oc.exp(-(((m.t - 0.3737) / 5e-4) ** 2)) / (5e-4 * math.sqrt(math.pi)))
    m.minimize(1 + x.final**2 + oc.integral(u**2))
    return m, 1.5


def start_on_a_maximum():
    """Constant u = a costs 2 + cos(a) + a^2/10; a = 0 is a maximum, and both minima are global."""
    m, x, u = _scalar("hilltop", 1, 0, None, (-5, 5))
    m.dynamics(x.dot == u)
    m.minimize(2 + oc.cos(x.final) + 0.1 * oc.integral(u**2))
    return m, minimize_scalar(lambda a: 2 + math.cos(a) + a * a / 10, bounds=(1, 4), method="bounded").fun


def loose_bounds():
    """LQ regulator from 1e-3, with bounds of 1e5 that never bind: 1e-6 tanh(2)."""
    m = oc.Model("loose bounds", horizon=2)
    x, u = m.state("x", initial=1e-3, bounds=(-1e5, 1e5)), m.control("u", bounds=(-1e5, 1e5))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(x**2 + u**2))
    return m, 1e-6 * math.tanh(2)


def exponential_cost():
    """By Jensen, constant u = a is best: exp(40 - a) + a is least at a = 40."""
    m, x, u = _scalar("steep", 1, 40, None, (0, 100))
    m.dynamics(x.dot == -u)
    m.minimize(oc.exp(x.final) + oc.integral(u))
    return m, 41.0


def unstable_from_rest():
    """x' = 3x + u must reach 1 at T = 10: the least energy is 6 / (exp(60) - 1), so the cost is 1 + 0."""
    m, x, u = _scalar("ride the instability", 10, 0, 1, (-1, 1))
    m.dynamics(x.dot == 3 * x + u)
    m.minimize(1 + oc.integral(u**2))
    return m, 1.0


def thermostat():
    """0.1 K from a set point of 300 K; the bounds never bind. With y = x - 300 the cost is 0.01 tanh(2)."""
    m, x, u = _scalar("thermostat", 2, 300.1, None, (-0.2, 0.2))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral((x - 300) ** 2 + u**2))
    return m, 0.01 * math.tanh(2)


def unstable_with_fee():
    """The regulator's optimum ends near 0 and pays no fee, so the cost is Riccati's 2 + sqrt(5)."""
    m, x, u = _scalar("unstable, with a fee", 10, 1, None, (-20, 20))
    m.dynamics(x.dot == 2 * x + u)
    m.minimize(oc.integral(x**2 + u**2) + oc.where(abs(x.final) < 0.1, 0, 1))
    return m, 2 + math.sqrt(5)


def linked_ends():
    """A convex QP whose equalities tie the start to the end. The optimum is from a plain CasADi program."""
    m = oc.Model("linked ends", horizon=0.25)
    x, v, u = m.state("x", size=3), m.state("v", size=3), m.control("u", size=3)
    m.dynamics(x.dot == v, v.dot == u - 10 * x - 5 * v - 2 * oc.vector(1, x[:-1]) - oc.vector(1, v[:-1]))
    m.subject_to(x.initial == oc.vector(1, x.final[:-1]), v.initial == oc.vector(1, v.final[:-1]))
    m.minimize(oc.integral(10 * (x @ x) + v @ v + u @ u) / 2)
    return m, 2.474426


def endless_consumption():
    """Wealth has no end condition, so any constant c is feasible, and the gain grows like log c."""
    m = oc.Model("consume", horizon=10, discount=0.33)
    k, c = m.state("k", initial=10), m.control("c")
    m.dynamics(k.dot == 0.5 * k - c)
    m.maximize(oc.integral(oc.log(c)))
    return m, UNBOUNDED


def inflection():
    """At u = 0 the gradient and the curvature both vanish; u = -1 gives 2 - 1."""
    m, x, u = _scalar("inflection", 1, 0, None, (-1, 1))
    m.dynamics(x.dot == u)
    m.minimize(2 + x.final**3)
    return m, 1.0


def flat_start():
    """In the middle of the bounds the reward underflows; at x = 3 it is whole."""
    m, x, u = _scalar("far from the reward", 1, 0, None, (0, 50))
    m.dynamics(x.dot == u)
    m.minimize(1 - 0.9 * oc.exp(-((x.final - 3) ** 2)))
    return m, 0.1


def microseconds():
    """An RC circuit in volts and seconds: the target squared, over the Gramian and the resistance."""
    m, x, u = _scalar("charge", 2e-6, 0, 5e-3)
    m.dynamics(x.dot == (u - x) / 1e-6)
    m.minimize(oc.integral(u**2 / 50))
    return m, 25e-6 * 2e-6 / (1 - math.exp(-4)) / 50


def late_clock():
    """A clock in seconds since 1970 gains at most 11 in 10."""
    m, x, u = _scalar("clock", 10, 1.7e9, 1.7e9 + 11.1, (0.9, 1.1))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral((u - 1) ** 2))
    return m, INFEASIBLE


def window():
    """The cheapest way to be at 1 when the window opens, at 41.25, is a constant speed."""
    m, x, u = _scalar("window", 100, 0)
    m.dynamics(x.dot == u)
    m.subject_to(x >= oc.where(abs(m.t - 41.3) < 0.05, 1, -5))
    m.minimize(oc.integral(u**2))
    return m, 1 / 41.25


def start_in_a_range():
    """The value is tanh(1) times the square of the start, which is least at 2."""
    m, x, u = _scalar("any start from 2 to 5", 1, None, None, (-3, 3))
    m.dynamics(x.dot == u)
    m.subject_to(x.initial >= 2, x.initial <= 5)
    m.minimize(oc.integral(x**2 + u**2))
    return m, 4 * math.tanh(1)


CASES = [
    inflection,
    flat_start,
    microseconds,
    late_clock,
    window,
    start_in_a_range,
    infeasible_by_1pc,
    barely_feasible,
    infeasible_wall,
    infeasible_nanometres,
    unbounded_conjugate,
    offset_state,
    unstable_plant,
    long_oscillator,
    bryson_denham,
    free_start,
    brief_pulse,
    start_on_a_maximum,
    loose_bounds,
    exponential_cost,
    unstable_from_rest,
    thermostat,
    unstable_with_fee,
    linked_ends,
    endless_consumption,
]


@pytest.mark.parametrize("case", CASES)
def test_a_plain_solve_is_right(case):
    m, truth = case()
    sol = m.solve()
    if isinstance(truth, str):
        assert sol.status == truth
    else:
        assert sol.status == "optimal" and sol.check.ok and sol.cost == pytest.approx(truth, rel=1e-4)
        assert 0 <= sol.check.improvement <= 1e-4 * truth
        assert sol.lower_bound is None or sol.lower_bound <= sol.cost * (1 + 1e-6)


def test_a_free_start_gives_a_path_and_keeps_its_policy():
    sol = free_start()[0].solve()
    assert sol["x"][0] == pytest.approx(math.tanh(0.5), abs=1e-3)
    assert sol.policy(math.tanh(0.5)) == pytest.approx(0, abs=1e-2)
