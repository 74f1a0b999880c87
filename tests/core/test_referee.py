"""No backend grades itself."""

import math

import numpy as np
import pytest

import ocdsl as oc

pytestmark = pytest.mark.usefixtures("outside")


def line(rate, horizon=1, start=0):
    m = oc.Model("line", horizon=horizon)
    x, u = m.state("x", initial=start), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == rate(x, u))
    return m, x, u


def test_a_thin_obstacle_between_the_nodes_is_found():
    m, x, u = line(lambda x, u: u)
    m.subject_to((x - 0.5) ** 2 >= 0.01**2, name="the post")
    m.maximize(x.final)
    sol = m.solve("constant", level=1, steps=5)
    assert sol.success and not sol.check.ok
    assert (sol.check.constraint, sol.check.time) == ("the post", pytest.approx(0.5, abs=1e-3))
    assert sol.check.violation == pytest.approx(1e-4, rel=1e-3)


@pytest.mark.parametrize(
    ("fault", "finding"), [("cost", "claimed"), ("states", "dynamics of x"), ("nan", "NaN")]
)
def test_a_lie_is_not_a_success(fault, finding):
    m = oc.models.load("steering")
    assert m.solve("unruly").check.ok
    sol = m.solve("unruly", fault=fault)
    assert sol.status == "failed" and not sol.success and not sol.check.ok
    assert finding in sol.message
    if fault != "nan":
        assert sol.check.cost == pytest.approx(1)


def test_a_missed_end_is_not_a_success():
    sol = oc.models.load("double_integrator").solve("constant")
    assert not sol.success and "final value" in sol.message


@pytest.mark.parametrize(
    ("scheme", "growth", "weights"),
    [
        ("euler", 0.5, (1, 0)),
        ("heun", 0.625, (0.5, 0.5)),
        ("implicit_euler", 2 / 3, (0.5, 0.5)),
        ("rk4", 1 - 1 / 2 + 1 / 8 - 1 / 48 + 1 / 384, None),
    ],
)
def test_the_cost_is_the_schemes_and_the_referees_is_the_true_one(scheme, growth, weights):
    m, x, u = line(lambda x, u: u - x, start=1)
    m.minimize(oc.integral(x))
    sol = m.solve("constant", steps=2, scheme=scheme)
    nodes = growth ** np.arange(3)
    assert sol[x] == pytest.approx(nodes)
    expected = (
        1 - nodes[2] if weights is None else (weights[0] * nodes[:2] + weights[1] * nodes[1:]).sum() / 2
    )
    assert sol.cost == pytest.approx(expected)
    assert sol.check.cost == pytest.approx(1 - math.exp(-1), abs=1e-9)
    assert sol.check.drift == pytest.approx(np.abs(nodes - np.exp(-sol.t)).max(), abs=1e-8)
    assert sol.check.ok == (scheme == "rk4")


def test_nonlinear_implicit_euler_solves_its_equation():
    m, x, u = line(lambda x, u: u - x**2, start=1)
    m.minimize(x.final)
    assert m.solve("constant", steps=1, scheme="implicit_euler").cost == pytest.approx((math.sqrt(5) - 1) / 2)


def test_an_unstable_system_is_replayed_in_pieces():
    m, x, u = line(lambda x, u: 3 * x + 10 * u, horizon=20, start=1)
    m.minimize(oc.integral(x**2 + u**2))
    check = m.solve("casadi", steps=400, scheme="rk4").check
    assert check.ok and check.restarted and "restarted" in check.message


def test_a_stiff_system_is_replayed():
    m, x, u = line(lambda x, u: 1e8 * (u - x))
    m.minimize(oc.integral(x))
    assert m.solve("constant", level=0.5, scheme="implicit_euler").check.cost == pytest.approx(0.5, abs=1e-6)


def test_sliding_along_a_jump_is_replayed():
    m, x, u = line(lambda x, u: u - oc.sign(x), start=0.5)
    m.minimize(oc.integral(x))
    assert m.solve("constant", scheme="euler").check.cost == pytest.approx(0.125, abs=1e-4)


def test_a_replay_that_blows_up_is_not_ok():
    m, x, u = line(lambda x, u: u + x**2, horizon=2, start=1)
    m.minimize(x.final)
    sol = m.solve("constant", steps=2, scheme="euler")
    assert sol.success and not sol.check.ok and "overflow" in sol.check.message
