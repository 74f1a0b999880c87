"""Constraints that are bounds in disguise: every backend takes them, and they keep their multipliers."""

import numpy as np
import pytest

import ocdsl as oc

SMOOTH = pytest.mark.parametrize("backend", ["casadi", "splitting", "wasp"])


@SMOOTH
def test_a_named_bound_and_a_named_end_have_their_multipliers(backend):
    """Bryson and Denham's cost is 4 / (9 l), with the slope -36 in l. Each half carries 18 of that."""
    m = oc.Model(horizon=1)
    s, v, u = m.state("s", initial=0), m.state("v", initial=1, final=-1), m.control("u")
    m.dynamics(s.dot == v, v.dot == u)
    m.subject_to(abs(3 * s) <= 1 / 3, name="wall")
    m.subject_to(s <= 0.5, name="loose")
    m.subject_to(2 * s.final == 0, name="back")
    m.minimize(oc.integral(u**2) / 2)
    multipliers = m.solve(backend, steps=300, scheme="rk4").multipliers
    assert multipliers["wall"].sum() / 300 == pytest.approx(36 / 3, rel=1e-3)
    assert not multipliers["loose"].any()
    assert multipliers["back"] == pytest.approx(-18 / 2, rel=1e-3)


@SMOOTH
@pytest.mark.parametrize(
    "limit",
    [
        lambda u, t: abs(u) <= [1, 2],
        lambda u, t: oc.norm(u / [1, 2], np.inf) <= 1,
        lambda u, t: oc.maximum(u[0], u[1] - 1) <= 1,
        lambda u, t: abs(u + t) <= oc.vector(1, 2) + t,
    ],
)
def test_a_limit_on_an_absolute_value_or_a_maximum_is_smooth(backend, limit):
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=[0, 0]), m.control("u", size=2)
    m.dynamics(x.dot == u)
    m.subject_to(limit(u, m.t))
    m.minimize(oc.integral(u @ u) - 10 * oc.sum(x.final))
    assert m.solve(backend, steps=5, scheme="euler")["x"][-1] == pytest.approx([1, 2], abs=1e-6)
