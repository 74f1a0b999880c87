"""Small random models with decisions, against the best of all their control sequences."""

import itertools

import numpy as np
import pytest

import ocdsl as oc

CURVE = oc.table([-2, 0, 1, 3], [1, -1, 2, 0], kind="linear")
SETS = ([0, 1], [-1, 0, 1], [0, 0.5, 2], [-1, 2], [1, 2, 3])
# Each works on numbers as on expressions. The data are halves, so that thresholds are often met exactly.
LINEAR = (
    lambda x, u, v, c: c * u,
    lambda x, u, v, c: oc.abs(x - c),
    lambda x, u, v, c: oc.maximum(x, u + c),
    lambda x, u, v, c: oc.minimum(x - v, c * u, 1),
    lambda x, u, v, c: oc.clip(x + u, -1, 1 + abs(c)),
    lambda x, u, v, c: u * x,
    lambda x, u, v, c: u * v + u**2,
    lambda x, u, v, c: oc.where(x > c, 2, 0),
    lambda x, u, v, c: oc.where(x >= c, x + v, -1),
    lambda x, u, v, c: oc.where(x + u < 0, c * (x + u), oc.where(x + u <= 1, 1, 2 - x - u)),
    lambda x, u, v, c: oc.where((x > 0) & (v == 1), c, x / 2),
    lambda x, u, v, c: oc.where((x <= c) | (u != v), 1, 0),
    lambda x, u, v, c: oc.sign(x - c) * oc.abs(x),
    lambda x, u, v, c: oc.floor(x / 2) - oc.ceil(x + c),
    lambda x, u, v, c: oc.abs(oc.abs(x) - oc.maximum(u, v)),
    lambda x, u, v, c: CURVE(x + c),
    lambda x, u, v, c: x / oc.where(x > 1, 2, 4),
)
NONLINEAR = (
    lambda x, u, v, c: (x - c) ** 2 / 4,
    lambda x, u, v, c: oc.sin(x + u),
    lambda x, u, v, c: oc.tanh(x) * v,
    lambda x, u, v, c: x / (1 + x**2),
    lambda x, u, v, c: (np.where if isinstance(x, np.ndarray) else oc.where)(x > 0.25, oc.log(x), c),
    lambda x, u, v, c: oc.atan(x) + oc.hypot(x, 1),
)


def random_model(seed, cost_terms):
    """A model, and its optimum by enumeration."""
    random, stages = np.random.default_rng(seed), 3
    values, data = SETS[seed % len(SETS)], random.integers(-4, 5, (3, stages)) / 2
    move, limit, *costs = (
        terms[random.integers(len(terms))] for terms in (LINEAR, LINEAR, cost_terms, LINEAR)
    )
    weights, start, cap = (
        random.integers(-4, 5, (3, stages)) / 2,
        random.integers(-2, 3) / 2,
        random.integers(4),
    )
    peak = random.integers(-1, 2)

    def stage(x, u, v, c, w):
        cost = w[0] * costs[0](x, u, v, c[0]) + w[1] * costs[1](x, u, v, c[1]) + w[2] * v
        return x / 2 + u - v + move(x, u, v, c[2]), cost, limit(x, u, v, c[0]) + v - cap

    m = oc.Model(stages=stages)
    x, u, v = m.state("x", initial=start), m.control("u", values=values), m.control("v", values=[0, 1])
    after, cost, excess = stage(x, u, v, m.parameter("c", data.T)[m.t], m.parameter("w", weights.T)[m.t])
    m.dynamics(x.next == after)
    m.subject_to(excess + 0.001 * u <= 0.01)
    m.minimize(oc.sum_over_time(cost) + oc.abs(x.final - 1) + peak * oc.max_over_time(x))

    choices = np.array(list(itertools.product(itertools.product(values, [0, 1]), repeat=stages)), float)
    states, totals = [np.full(len(choices), start)], np.zeros(len(choices))
    with np.errstate(all="ignore"):
        for k in range(stages):
            after, cost, excess = stage(states[-1], *choices[:, k].T, data[:, k], weights[:, k])
            totals += np.where(excess + 0.001 * choices[:, k, 0] <= 0.01, cost, np.inf)
            states.append(after)
    return m, (totals + np.abs(states[-1] - 1) + peak * np.max(states, axis=0)).min()


def agrees(sol, best):
    if best == np.inf:
        return sol.status == "infeasible"
    closed = sol.status == "optimal" and sol.lower_bound == pytest.approx(best, abs=1e-4)
    return closed and sol.check.ok and sol.cost == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_highs_agrees_with_enumeration(seed):
    m, best = random_model(seed, LINEAR)
    assert agrees(m.solve("highs"), best)


@pytest.mark.parametrize("seed", range(50, 58))
def test_scip_agrees_with_enumeration(seed):
    m, best = random_model(seed, NONLINEAR)
    assert agrees(m.solve("scip", gap=1e-7), best)
