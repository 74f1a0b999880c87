"""Jumps in the data and in the dynamics, against closed forms and linear programs."""

import math

import numpy as np
import pytest
from scipy.optimize import linprog, minimize_scalar

import ocdsl as oc


def solved(model, cost, rel=1e-6, **options):
    sol = model.solve("casadi", **options)
    assert sol.status == "optimal" and sol.check.ok, sol.message
    assert sol.cost == pytest.approx(cost, rel=rel)
    return sol


def battery(hours):
    price = (
        45 + 20 * np.sin(np.arange(hours) * np.pi / 12) + 8 * np.random.default_rng(0).standard_normal(hours)
    )
    m = oc.Model("battery", horizon=hours)
    energy = m.state("energy", initial=0, bounds=(0, 200))
    buy, sell = m.control("buy", bounds=(0, 50)), m.control("sell", bounds=(0, 40))
    m.dynamics(energy.dot == 0.9 * buy - sell / 0.9)
    m.minimize(oc.integral(m.series("price", price) * (buy - sell)))
    stored = np.kron([0.9, -1 / 0.9], np.tri(hours))
    limits = [(0, 50)] * hours + [(0, 40)] * hours
    best = linprog(
        [*price, *-price], np.vstack([stored, -stored]), [200] * hours + [0] * hours, bounds=limits
    )
    return m, best.fun


@pytest.mark.parametrize("options", [{}, {"steps": 24}, {"scheme": "rk4"}])
def test_a_battery_is_exact_on_a_mesh_of_the_order_of_its_prices(options):
    assert solved(*battery(24), **options).stats["steps"] <= 5 * 24


@pytest.mark.parametrize("scheme", ["radau", "trapezoid", "hermite_simpson"])
def test_collocation_reads_each_interval_its_own_data(scheme):
    m = oc.Model("inflow", horizon=3)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == m.series("inflow", [1.0, 5.0, 2.0]) + u)
    m.minimize(oc.integral(u**2) + x.final**2)
    solved(m, 8**2 / 4, steps=3, scheme=scheme)


def test_a_control_follows_a_limit_that_jumps():
    m = oc.Model("valve", horizon=3)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == u)
    m.subject_to(u <= m.series("limit", [3.0, 1.0, 2.0]))
    m.maximize(x.final)
    solved(m, 6)


def test_an_unknown_switching_time_is_found():
    m = oc.Model("relay", horizon=1)
    when, x = m.variable("when", bounds=(0, 1), guess=0.2), m.state("x", initial=0)
    m.dynamics(x.dot == oc.where(m.t < when, 1, -1))
    m.minimize(1 + (x.final - 0.437) ** 2)
    assert solved(m, 1)["when"] == pytest.approx(0.7185, abs=1e-5)


def test_dry_friction_changes_its_sign():
    m = oc.Model("block", horizon=oc.free())
    s, v = m.state("s", initial=0, final=1), m.state("v", initial=-1, final=0)
    u = m.control("u", bounds=(-3, 3))
    m.dynamics(s.dot == v, v.dot == u - oc.sign(v))
    m.minimize(m.horizon)
    # It stops at -1/8 after 1/4, speeds up at 2 to the root of 3, and brakes at 4.
    sol = solved(m, 0.25 + 0.75 * math.sqrt(3))
    assert "switch detection" in sol.algorithm and sol.costate(s).shape == sol.t.shape


@pytest.mark.parametrize("friction", [oc.sign, lambda v: oc.where(v > 0, 1, 0) - oc.where(v < 0, 1, 0)])
def test_a_block_sticks_against_a_pull(friction):
    m = oc.Model("slope", horizon=4)
    s, v, u = m.state("s", initial=0), m.state("v", initial=1), m.control("u", bounds=(-0.2, 0.2))
    m.dynamics(s.dot == v, v.dot == 0.5 + u - friction(v))
    m.minimize(oc.integral(s))
    stop = 1 / 0.7
    solved(m, stop**2 / 3 + (4 - stop) * stop / 2)


def test_a_switch_moves_with_the_start():
    """Stewart and Anitescu's example, on which any fixed mesh has the wrong gradient."""
    m = oc.Model("crossing", horizon=2)
    x = m.state("x", guess=-1, bounds=(-5, 5))
    m.dynamics(x.dot == 2 - oc.sign(x))
    m.minimize(oc.integral(x**2) + (x.final - 5 / 3) ** 2)
    best = minimize_scalar(lambda a: (2 + a / 3) ** 3 / 3 - a**3 / 9 + (1 + a) ** 2 / 9, bounds=(-3, 0))
    solved(m, best.fun)


def test_a_threshold_on_the_state_is_chosen():
    m = oc.Model("thermostat", horizon=3)
    level, x = m.variable("level", bounds=(0.1, 0.9)), m.state("x", initial=0)
    m.dynamics(x.dot == oc.where(x < level, 1, 0) - x)
    m.minimize(1 + (x.final - 0.7) ** 2)
    assert solved(m, 1)["level"] == pytest.approx(0.7, abs=1e-4)
