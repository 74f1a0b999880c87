"""A change of origin or of unit, in the states, the control, time or the cost, changes no verdict."""

import math
from dataclasses import dataclass

import numpy as np
import pytest

import ocdsl as oc
from ocdsl import registry


@dataclass
class Unit:
    origin: float = 0.0
    size: float = 1.0

    def __call__(self, value):
        if isinstance(value, tuple):
            return tuple(map(self, value))
        return None if value is None else self.origin + self.size * value

    def undo(self, value):
        return (value - self.origin) / self.size


class Disguised:
    """Declares a problem in natural units, as a model in random ones."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.time, self.cost, self.units = self.unit(shifted=False).size, self.unit(), {}

    def unit(self, shifted=True):
        size = 10 ** self.random.uniform(-9, 9)
        return Unit(shifted * self.random.choice([-1, 0, 1]) * size * 10 ** self.random.uniform(0, 7), size)

    def model(self, horizon=None, guess=None):
        span = oc.free(guess * self.time) if guess else horizon * self.time
        self.m = oc.Model("disguised", horizon=span)
        return self.m

    def declare(self, kind, name, **values):
        unit = self.units[name] = self.unit()
        return unit.undo(getattr(self.m, kind)(name, **{key: unit(value) for key, value in values.items()}))

    def rates(self, **rates):
        self.m.dynamics(*(self.m[n].dot == self.units[n].size / self.time * f for n, f in rates.items()))

    def minimize(self, mayer=0, running=0):
        self.m.minimize(self.cost(mayer + oc.integral(running) / self.time))


def stop(d, limit=2.5):
    """Bauschke, Burachik and Kaya's double integrator. It is infeasible below a limit of 1 + sqrt(2)."""
    d.model(1)
    d.declare("state", "s", initial=0, final=0)
    v, u = d.declare("state", "v", initial=1, final=0), d.declare("control", "u", bounds=(-limit, limit))
    d.rates(s=v, v=u)
    d.minimize(running=u**2 / 2)
    return 2.40331216


def out_of_reach(d):
    stop(d, 2.3)
    return "infeasible"


def regulator(d):
    """By Riccati's equation. The control has no bounds, so only the cost tells its origin."""
    d.model(2)
    x, u = d.declare("state", "x", initial=1), d.declare("control", "u")
    d.rates(x=u)
    d.minimize(running=x**2 + u**2)
    return math.tanh(2)


def bilinear(d):
    """With y = log x the control is constant, and u**2 + (u - 1)**2 is least at 1/2."""
    d.model(1)
    x, u = d.declare("state", "x", initial=1, bounds=(0.2, 4)), d.declare("control", "u", bounds=(-1, 1))
    d.rates(x=x * u)
    d.minimize((oc.log(x.final) - 1) ** 2, u**2)
    return 0.5


def soonest(d):
    """Full thrust and then full braking cover a unit in two units of time."""
    m = d.model(guess=3)
    d.declare("state", "s", initial=1, final=0)
    v, u = d.declare("state", "v", initial=0, final=0), d.declare("control", "u", bounds=(-1, 1))
    d.rates(s=v, v=u)
    m.minimize(d.cost(m.horizon / d.time))
    return 2.0


PROBLEMS = [stop, out_of_reach, regulator, bilinear, soonest]


def assert_right(d, sol, truth, accuracy):
    if truth == "infeasible":
        assert sol.status in ("infeasible", "failed")
    else:
        assert sol.success and sol.check.ok, sol.message
        assert d.cost.undo(sol.cost) == pytest.approx(truth, rel=accuracy)
        assert d.cost.undo(sol.check.cost) == pytest.approx(truth, rel=2 * accuracy)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_plain_solve_in_any_units(problem, seed):
    truth = problem(d := Disguised(seed))
    sol = d.m.solve()
    assert_right(d, sol, truth, 1e-4)
    assert sol.status == ("infeasible" if truth == "infeasible" else "optimal")
    if problem in (stop, regulator):
        assert sol.lower_bound is not None, "the convexity was not recognised"


@pytest.mark.parametrize("problem", [stop, bilinear])
@pytest.mark.parametrize("backend", registry.names())
def test_every_backend_in_any_units(backend, problem):
    natural = Disguised(0)
    natural.time, natural.cost, natural.unit = 1.0, Unit(), Unit
    problem(natural)
    if backend not in natural.m.explain().accepted:
        pytest.skip("it does not take this model")
    options = (
        {"steps": 4, "scheme": "euler"}
        if (backend, problem) == ("scip", bilinear)
        else {"steps": 10, "scheme": "rk4"}
    )
    expected = natural.m.solve(backend, **options)
    problem(d := Disguised(len(backend)))
    sol = d.m.solve(backend, **options)
    assert sol.status == expected.status and sol.success
    assert d.cost.undo(sol.cost) == pytest.approx(expected.cost, rel=5e-3)


def test_duals_come_back_in_the_users_units():
    """On [0, 2] from x = 1, the value is tanh(2 - t) x**2, and the Hamiltonian is constant."""
    regulator(d := Disguised(1))
    sol, x = d.m.solve("casadi"), d.units["x"]
    assert sol.costate("x")[0] * x.size / d.cost.size == pytest.approx(2 * math.tanh(2), rel=1e-3)
    assert sol.hamiltonian * d.time / d.cost.size == pytest.approx(1 / math.cosh(2) ** 2, abs=1e-3)
    assert sol.t[-1] == pytest.approx(2 * d.time) and x.undo(sol["x"][-1]) == pytest.approx(
        1 / math.cosh(2), 1e-4
    )


def test_a_multiplier_comes_back_in_the_users_units():
    """The least energy to reach a in unit time is a**2, so the limit's multiplier is 2 a."""
    m = oc.Model(horizon=1)
    x, y = m.state("x", initial=0), m.state("y", initial=0)
    u = m.control("u")
    m.dynamics(x.dot == u, y.dot == 0)
    m.subject_to(x.final + y.final >= 3e-8, name="reach")
    m.minimize(oc.integral(u**2))
    sol = m.solve("casadi")
    assert (sol.cost, sol.multipliers["reach"]) == pytest.approx((9e-16, 6e-8), rel=1e-4, abs=0)


@pytest.mark.parametrize("backend", ["wasp", "hjb"])
def test_a_feedback_law_comes_back_in_the_users_units_and_is_saved(backend, tmp_path):
    regulator(d := Disguised(2))
    d.m.solve(backend, steps=50).save(tmp_path / "law")
    sol, x, u = oc.load(tmp_path / "law"), d.units["x"], d.units["u"]
    assert u.undo(sol.policy(x(0.5), d.time)[0]) == pytest.approx(-0.5 * math.tanh(1), abs=0.02)
    assert d.cost.undo(sol.value(x(0.5), d.time)) == pytest.approx(0.25 * math.tanh(1), rel=0.02)


def test_a_tolerance_that_is_given_is_in_the_users_units(outside):
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=0, final=1e-7), m.control("u", bounds=(-2e-7, 2e-7))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2))
    missed = m.solve("constant", steps=4)
    assert not missed.success and "1e-07" in missed.message
    assert missed.check.violation == pytest.approx(1e-7)
    assert m.solve("constant", steps=4, feasibility_tol=1e-6).success
    assert m.solve("constant", steps=4, level=1e-7).success
