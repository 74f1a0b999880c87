"""Default meshes that follow data in time."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

import ocdsl as oc


@pytest.mark.parametrize(
    ("hours", "steps", "even"), [(24, 24, True), (24, None, True), (20, None, False), (720, None, True)]
)
def test_a_battery_is_exact_on_a_mesh_like_its_data(hours, steps, even):
    rng = np.random.default_rng(0)
    price, lengths = 50 + 30 * rng.normal(size=hours), np.ones(hours) if even else rng.uniform(0.2, 2, hours)
    m = oc.Model("battery", horizon=lengths.sum())
    energy = m.state("energy", initial=0, bounds=(0, 120))
    buy, sell = m.control("buy", bounds=(0, 50)), m.control("sell", bounds=(0, 40))
    m.dynamics(energy.dot == 0.9 * buy - sell / 0.9)
    m.minimize(
        oc.integral(m.series("price", price, np.cumsum(lengths) - lengths, outside="hold") * (buy - sell))
    )
    flow, change = sparse.diags(lengths), sparse.eye(hours) - sparse.eye(hours, k=-1)
    bill, limits = (
        np.r_[price * lengths, -price * lengths, 0 * price],
        np.repeat([(0, 50), (0, 40), (0, 120)], hours, 0),
    )
    best = linprog(
        bill, A_eq=sparse.hstack([-0.9 * flow, flow / 0.9, change]), b_eq=0 * price, bounds=limits
    ).fun
    solution = m.solve("splitting", steps=steps)
    assert solution.status == "optimal" and solution.check.ok
    assert solution.cost == pytest.approx(best, rel=1e-7) == solution.lower_bound
    assert solution.stats["steps"] <= 2 * hours


@pytest.mark.parametrize("width", [5e-4, 2e-5])
def test_a_pulse_does_not_fall_between_the_nodes(width):
    m = oc.Model("pulse", horizon=1)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == u + oc.exp(-(((m.t - 0.3737) / width) ** 2)) / (width * np.sqrt(np.pi)))
    m.minimize(x.final**2 + oc.integral(u**2))
    solution = m.solve("splitting")
    assert solution.cost == pytest.approx(0.5, rel=1e-5) and "IPOPT" not in solution.algorithm


def test_a_horizon_that_does_not_start_at_zero():
    m = oc.Model("late", horizon=(2, 3))
    x, u = m.state("x", initial=0, final=0), m.control("u")
    m.dynamics(x.dot == u + m.t)
    m.minimize(oc.integral(u**2))
    assert m.solve("splitting").cost == pytest.approx(2.5**2)
