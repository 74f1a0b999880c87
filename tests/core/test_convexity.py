"""Whether a model is convex does not depend on the origin or the units of its variables."""

import numpy as np
import pytest

import ocdsl as oc
from ocdsl.compiler.analysis.continuity import true_jumps
from ocdsl.compiler.analysis.convex import nonconvexities
from ocdsl.compiler.analysis.structure import structure

Q = np.array([[2.0, 1], [1, 2]])
COSTS = [
    (lambda x, u: x @ x + u @ u, True),
    (lambda x, u: x @ Q @ x + x[0] * u[0] + u @ u, True),
    (lambda x, u: (x[0] - x[1]) * (x[0] - x[1]) + u @ u, True),
    (lambda x, u: x[0] ** 2 - 2 * x[0] * x[1] + x[1] ** 2, True),
    (lambda x, u: x[0] * x[0] / 3 - x[0] ** 2 / 3 + u @ u, True),
    (lambda x, u: oc.norm(x) + oc.norm(u, 1), True),
    (lambda x, u: oc.sqrt(x @ Q @ x) + u @ u, True),
    (lambda x, u: oc.sqrt(x @ x + 1) + u @ u, True),
    (lambda x, u: oc.maximum(x[0], 0) ** 2 + abs(u[0] - x[1]), True),
    (lambda x, u: oc.where(x[0] > 0.5, x[0] - 0.5, 0) + u @ u, True),
    (lambda x, u: oc.where(x[0] > 1, 3 * x[0] - 2, oc.where(x[0] > 0, x[0], 0)) + u @ u, True),
    (lambda x, u: x[0] ** 2 - 0.01 * x[1] ** 2 + u @ u, False),
    (lambda x, u: x @ x + 2.1 * x[0] * x[1] + u @ u, False),
    (lambda x, u: x[0] * x[1] + x[0] ** 2 + u @ u, False),
    (lambda x, u: oc.sqrt(x @ x - 0.1) + u @ u, False),
    (lambda x, u: oc.where(x[0] > 0.5, x[0] - 0.49, 0) + u @ u, False),
    (lambda x, u: x @ x - 0.01 * abs(u[0]), False),
]
LIMITS = [
    (lambda x, u: u @ u <= 1, True),
    (lambda x, u: oc.norm(u) <= 1, True),
    (lambda x, u: x @ Q @ x <= 4, True),
    (lambda x, u: x[0] ** 2 <= u[0] + 5, True),
    (lambda x, u: x @ x >= 0.1, False),
    (lambda x, u: x[0] ** 2 - 0.01 * x[1] ** 2 <= 1, False),
]


def restated(seed, cost, limit=None):
    """A double integrator whose variables have random units, and origins up to 1e7 times their motion."""
    random = np.random.default_rng(seed)
    m, plain = oc.Model("restated", horizon=1), []
    for declare, name in ((m.state, "x"), (m.control, "u")):
        unit = 10.0 ** random.uniform(-9, 9, 2 if name == "x" else 1)
        origin = unit * random.choice([-1, 1], 2) * 10.0 ** random.uniform(0, 7, 2)
        plain.append((declare(name, size=2) - origin) / unit)
    x, u = plain
    m.dynamics(x.dot == u)
    m.subject_to(x.initial == 1, *([limit(x, u)] if limit else []))
    m.minimize(10.0 ** random.uniform(-9, 9) * oc.integral(cost(x, u)))
    return m.compile()


@pytest.mark.parametrize(("cost", "convex"), COSTS)
def test_costs(cost, convex):
    assert [not nonconvexities(restated(seed, cost)) for seed in range(6)] == [convex] * 6


@pytest.mark.parametrize(("limit", "convex"), LIMITS)
def test_constraints(limit, convex):
    assert [not nonconvexities(restated(seed, COSTS[0][0], limit)) for seed in range(6)] == [convex] * 6


@pytest.mark.parametrize("limit", [LIMITS[0][0], LIMITS[1][0]])
def test_a_ball_keeps_its_radius(limit):
    for seed in range(6):
        problem = restated(seed, COSTS[0][0], limit)
        (ball,) = structure(problem).balls
        centre, radius = (
            a.full().ravel() for a in problem.stage_function(ball.centre, ball.radius)(0, 0, 0, [], [])
        )
        edge = problem.stage_function(ball.constraint.residual)(0, 0, centre + radius * [0.6, 0.8], [], [])
        assert float(edge) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(("offset", "jumps"), [(0, False), (0.01, True)])
def test_a_huber_cost_has_no_jump(offset, jumps):
    def huber(x, u):
        return oc.where(abs(x[0]) < 1, x[0] ** 2, 2 * abs(x[0]) - 1 + offset)

    assert [bool(true_jumps(restated(seed, huber), np.zeros(0))) for seed in range(6)] == [jumps] * 6
