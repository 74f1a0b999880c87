"""What the analysis accepts, however it is spelt, and how it refuses the rest."""

import numpy as np
import pytest

import ocdsl as oc

Q = np.array([[2.0, 1], [1, 1]])


def plant(cost=None, constraint=None, rate=None):
    m = oc.Model("plant", horizon=1.0)
    x, u = m.state("x", initial=[1, 0.5]), m.control("u", size=2)
    m.dynamics(x.dot == (rate(x, u) if rate else u))
    m.minimize(cost(x, u) if cost else oc.integral(u @ u) + 10 * oc.sum((x.final - 3) ** 2))
    if constraint:
        m.subject_to(constraint(x, u))
    return m


def solved(m):
    solution = m.solve("splitting", steps=6, scheme="heun")
    assert solution.status == "optimal", solution.message
    return solution.cost


@pytest.mark.parametrize(
    "spelling",
    [
        lambda x, u: oc.norm(u) <= 1,
        lambda x, u: 1 >= u @ u,
        lambda x, u: 2 * oc.sqrt(u[0] * u[0] + u[1] ** 2) - 2 <= 0,
        lambda x, u: (u[0] + u[1]) ** 2 - 2 * u[0] * u[1] <= 1,
        lambda x, u: oc.max_over_time(oc.norm(u)) <= 1,
        lambda x, u: oc.integral(u @ u) <= 1,
        lambda x, u: oc.norm(x.final - x.initial) <= 1,
    ],
)
def test_spellings_of_a_speed_limit(spelling):
    # Straight towards the target at unit speed.
    assert solved(plant(constraint=spelling)) == pytest.approx(1 + 10 * (np.hypot(2, 2.5) - 1) ** 2, rel=1e-7)


@pytest.mark.parametrize(
    "spellings",
    [
        (lambda x: abs(x[0]), lambda x: oc.maximum(x[0], -x[0]), lambda x: x[0] - 2 * oc.minimum(x[0], 0)),
        (lambda x: oc.sqrt(x @ Q @ x), lambda x: oc.norm(oc.vector(x[0], x[0] + x[1]))),
        (
            lambda x: oc.norm(x) ** 2,
            lambda x: x @ x,
            lambda x: oc.sum(oc.maximum(x, 0) ** 2 + oc.minimum(x, 0) ** 2),
        ),
        (lambda x: oc.norm(x, 1), lambda x: oc.norm(oc.vector(x[0] + x[1], x[0] - x[1]), np.inf)),
    ],
)
def test_spellings_of_a_cost(spellings):
    costs = [solved(plant(lambda x, u, f=f: oc.integral(4 * f(x) + u @ u) / 2)) for f in spellings]
    assert costs == pytest.approx([costs[0]] * len(costs), rel=1e-7)


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"rate": lambda x, u: oc.vector(u[0], oc.sin(x[0]) + u[1])}, r"equation of x\[1\].*sin\(x\[0\]\)"),
        ({"rate": lambda x, u: x * u}, r"x\[0\]\*u\[0\]"),
        ({"cost": lambda x, u: oc.integral(u @ u + oc.exp(x[0]))}, r"exp\(x\[0\]\)"),
        ({"cost": lambda x, u: oc.integral(u @ u + u[0] ** 4)}, r"u\[0\]\*\*"),
        ({"cost": lambda x, u: oc.integral(u @ u + 3 * u[0] * u[1])}, r"u\[0\]\)?\*u\[1\].*not convex"),
        ({"cost": lambda x, u: oc.integral(u @ u - abs(x[0]))}, r"abs\(x\[0\]\).*wrong sign"),
        ({"cost": lambda x, u: oc.integral(u @ u) - oc.max_over_time(x[0])}, r"max_over_time\(x\[0\]\)"),
        ({"cost": lambda x, u: oc.integral(u @ u + oc.sqrt(x @ x - 1))}, r"sqrt"),
        ({"cost": lambda x, u: oc.integral(u @ u + (abs(x[0]) - 1) ** 2)}, r"abs\(x\[0\]\)"),
        ({"constraint": lambda x, u: oc.norm(x) >= 0.5}, r"sqrt.*wrong sign"),
        ({"constraint": lambda x, u: oc.integral(u @ u) >= 1}, r"u\[0\]\*\*2"),
        ({"constraint": lambda x, u: (x @ x).final == 1}, r"equality.*\*\*2"),
    ],
)
def test_a_refusal_quotes_the_term(parts, words):
    m = plant(**parts)
    with pytest.raises(oc.UnsupportedError, match=words):
        m.solve("splitting", pure=True)
    assert m.explain().structure["convex"].startswith("not shown")


def test_convexity_follows_the_parameters_and_time():
    m = oc.Model("weighted", horizon=1.0)
    x, u = m.state("x", initial=1), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral((m.parameter("r", 2.0) - m.t) * u**2 + x**2))
    assert m.solve("splitting", steps=5).success
    assert m.explain().structure["convex"].startswith("yes")
    with pytest.raises(oc.UnsupportedError, match=r"at t = 0\.5"):
        m.solve("splitting", parameters={"r": 0.5})
