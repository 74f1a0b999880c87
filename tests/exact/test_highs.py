import itertools
import os
import signal
import sys
import threading

import numpy as np
import pytest
from scipy.optimize import linprog

import ocdsl as oc


def prices(hours, seed):
    h, noise = np.arange(hours), np.random.default_rng(seed).standard_normal(hours)
    return np.round(
        45 + 20 * np.sin(2 * np.pi * (h - 9) / 24) + 12 * np.sin(4 * np.pi * h / 24) + 8 * noise, 2
    )


def proven(sol, cost, rel=1e-6):
    assert (sol.backend, sol.status) == ("highs", "optimal") and sol.check.ok, sol.message
    bound = sol.upper_bound if sol.lower_bound is None else sol.lower_bound
    return (sol.cost, bound) == pytest.approx((cost, cost), rel=rel, abs=1e-6)


def battery(price):
    m = oc.Model("battery", horizon=len(price))
    energy = m.state("energy", initial=0, bounds=(0, 366))
    buy, sell = m.control("buy", bounds=(0, 50)), m.control("sell", bounds=(0, 36.6))
    m.dynamics(energy.dot == 0.9 * buy - sell / 0.9)
    m.minimize(oc.integral(m.parameter("price", price)[m.t] * (buy - sell)))
    return m


def lots(most):
    """Wagner and Whitin's recursion gives 580."""
    m = oc.Model("lots", stages=10)
    stock, order = m.state("stock", initial=0, bounds=(0, None)), m.control("order", bounds=(0, most))
    m.dynamics(stock.next == stock + order - m.series("demand", [20, 50, 10, 50, 50, 10, 20, 40, 20, 30]))
    m.minimize(oc.sum_over_time(oc.where(order > 0, 100, 0) + stock.next))
    return m


@pytest.mark.parametrize(("hours", "options"), [(24, {}), (24, {"steps": 24}), (400, {})])
def test_a_battery_is_exact_on_the_mesh_of_its_data(hours, options):
    price, sums = prices(hours, 0), np.tril(np.ones((hours, hours)))
    stored = np.hstack([0.9 * sums, -sums / 0.9])
    limits = [(0, 50)] * hours + [(0, 36.6)] * hours
    truth = linprog(np.r_[price, -price], np.r_[stored, -stored], np.repeat([366, 0], hours), bounds=limits)
    sol = battery(price).solve(**options)
    assert proven(sol, truth.fun) and sol.stats["steps"] == hours and sol.algorithm == "HiGHS simplex"


def test_a_tariff_needs_binaries_only_where_the_price_is_negative():
    h = np.arange(24)
    load = 1 + 0.8 * np.cos((h - 19) / 24 * 2 * np.pi) - np.maximum(0, 4 * np.sin((h - 6) / 12 * np.pi))
    m, values = oc.Model("home", stages=24), prices(24, 4) / 200
    price, energy = m.series("price", values), m.state("energy", initial=5, bounds=(0, 10))
    charge, drain = m.control("charge", bounds=(0, 3)), m.control("drain", bounds=(0, 3))
    m.dynamics(energy.next == energy + 0.9 * charge - drain / 0.9)
    net = m.series("load", load) + charge - drain
    m.minimize(oc.sum_over_time(oc.where(net > 0, price * net, 0.3 * price * net)))
    sol = m.solve()
    assert proven(sol, -0.879108) and sol.stats["integers"] == 0  # by linprog
    sol = m.solve(parameters={"price": np.where(h == 3, -0.1, values)})
    assert sol.status == "optimal" and sol.stats["integers"] == 2


@pytest.mark.parametrize("spelling", ["state", "next", "switches"])
def test_a_pump_with_two_starts(spelling):
    price, m = prices(48, 3), oc.Model("pump", stages=48)
    done, on = m.state("done", initial=0, final=12), m.control("on", values=[0, 1], history=0)
    m.dynamics(done.next == done + on)
    if spelling == "state":
        was_on = m.state("was_on", initial=0)
        m.dynamics(was_on.next == on)
        m.subject_to(oc.sum_over_time(oc.maximum(on - was_on, 0)) <= 2)
    elif spelling == "next":
        m.subject_to(on.initial + oc.sum_over_time(oc.maximum(on.next - on, 0)) <= 2)
    else:
        m.subject_to(oc.switches(on) <= 4)
    m.minimize(oc.sum_over_time(m.series("price", price) * on))
    blocks = ((a, n, b) for n in range(13) for a in range(37) for b in range(a + n, 37 + n))
    assert proven(m.solve(), min(price[a : a + n].sum() + price[b : b + 12 - n].sum() for a, n, b in blocks))


@pytest.mark.parametrize("most", [300, 1e9, None])
def test_a_fixed_charge_gets_its_bound_from_the_cost_if_it_has_none(most):
    assert proven(lots(most).solve(), 580)


def test_a_trial_bound_proves_nothing():
    m = oc.Model(stages=2)
    x, u, v = m.state("x", initial=0, final=3), m.control("u"), m.control("v")
    m.dynamics(x.next == x + u + v)
    m.minimize(oc.sum_over_time(oc.where(u > 0, 2, 1)))
    sol = m.solve("highs")
    assert (sol.status, sol.cost, sol.lower_bound) == ("feasible", 2, None) and "Give bounds" in sol.message


@pytest.mark.parametrize("time", ["stages", "horizon"])
@pytest.mark.parametrize("values", [[0, 1], [0, 1, 3]])
@pytest.mark.parametrize("history", [None, 1])
def test_dwell_times_and_switches_agree_with_enumeration(time, values, history):
    gain, dwell = np.array([3, -4, 2, 5, -1, -6, 4]), {0: 2, 1: 3, 3: 1}
    m = oc.Model(**{time: 7})
    x = m.state("x", initial=0, bounds=(None, 8))
    u = m.control("u", values=values, dwell={value: dwell[value] for value in values}, history=history)
    m.dynamics(x.next == x + u if time == "stages" else x.dot == u)
    total = oc.sum_over_time if time == "stages" else oc.integral
    m.maximize(total(m.series("gain", gain) * u) - 1.5 * oc.switches(u))

    def worth(plan):
        runs = [(value, len(list(run))) for value, run in itertools.groupby(plan)]
        short = any(n < dwell[value] for value, n in runs[int(plan[0] == history) : -1])
        changes = len(runs) - 1 + (history not in (None, plan[0]))
        return -np.inf if short or sum(plan) > 8 else gain @ plan - 1.5 * changes

    assert proven(m.solve(steps=7), max(map(worth, itertools.product(values, repeat=7))))


def test_integers_and_their_products():
    m = oc.Model(stages=1)
    x, crates = m.state("x", initial=0), m.control("crates", integer=True, bounds=(0, 500))
    size, fill = m.variable("size", values=[7, 11, 16]), m.control("fill", bounds=(0, 0.9))
    m.dynamics(x.next == size * crates)
    m.subject_to(x.final >= 1000, crates * fill >= 60)
    m.minimize(x.final + size + oc.sum_over_time(fill))
    plans = itertools.product([7, 11, 16], range(67, 501))
    assert proven(m.solve(), min(s * n + s + 60 / n for s, n in plans if s * n >= 1000))


def test_a_strict_inequality_is_kept():
    m = oc.Model(stages=1)
    x, u = m.state("x", initial=0), m.control("u", bounds=(0, 2))
    m.dynamics(x.next == x + u)
    m.maximize(x.final - oc.where(x.final >= 1, 10, 0))
    sol = m.solve()
    assert proven(sol, 1) and sol["x"][-1] < 1


def test_a_long_table_of_a_state():
    places = np.arange(100.0)
    heights = np.random.default_rng(0).normal(size=100)
    m = oc.Model(stages=2)
    x, u = m.state("x", initial=50), m.control("u", bounds=(-15, 15))
    m.dynamics(x.next == x + u)
    m.minimize(oc.table(places, heights, kind="linear")(x.final))
    assert proven(m.solve("highs"), heights[20:81].min())


def test_the_mesh_is_refined_until_the_cost_settles():
    """The costate is T - t, so it pays to invest until T - 1, which lies on no node."""
    m = oc.Model(horizon=2.3)
    capital, invested = m.state("capital", initial=1), m.control("invested", bounds=(0, None))
    m.dynamics(capital.dot == invested)
    m.subject_to(invested <= 1)
    m.maximize(oc.integral(capital - invested))
    assert proven(m.solve("highs"), 2.3 + 1.3**2 / 2, rel=1e-4)


def test_phases_with_a_jump_and_an_instant():
    m = oc.Model()
    x, u = m.state("x", initial=0), m.control("u", values=[-1, 0, 1])
    first, _ = m.phase("first", duration=2), m.phase("second", duration=2)
    m.dynamics(x.dot == u)
    first.jump(x.next == 3 * x)
    m.subject_to(x.at(1) <= 0)
    m.maximize(x.final)
    assert proven(m.solve(steps=2), 3 * 1 + 2)


@pytest.mark.parametrize("values", [None, [0, 1]])
@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_verdicts(status, values):
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=0), m.control("u", bounds=None if values else (0, 1), values=values)
    m.dynamics(x.dot == u - x + m.control("v", bounds=(0, 0.1 if status == "infeasible" else None)))
    m.subject_to(x.final >= 0.7)  # 1.1 (1 - 1/e) is 0.695
    m.maximize(x.final)
    assert m.solve("highs").status == status


def test_the_duals_are_those_of_the_nlp():
    m = oc.Model(horizon=2)
    x = m.state("x", initial=m.parameter("start", 1.0), bounds=(0.63, None))
    u, spent = m.control("u", bounds=(-m.parameter("most", 1.0), 1)), m.control("v", bounds=(0, None))
    m.dynamics(x.dot == m.parameter("rate", 0.3) * x + u - spent)
    m.subject_to(spent <= 0.1 * x, name="share")
    m.subject_to(oc.integral(spent) <= 0.08, name="budget")
    m.minimize(oc.integral((2 + m.t) * x + 0.1 * u - (1 + m.t) * spent) + x.final)
    ours, theirs = (m.solve(backend, steps=8, scheme="heun") for backend in ("highs", "casadi"))
    assert ours.costate(x) == pytest.approx(theirs.costate(x), abs=1e-5)
    assert ours.hamiltonian == pytest.approx(theirs.hamiltonian, abs=1e-5)
    for name in ("share", "budget", "x", "u", "v"):
        assert ours.multipliers[name] == pytest.approx(theirs.multipliers[name], abs=1e-4)
    for name in ("start", "most", "rate"):
        assert ours.sensitivity(name) == pytest.approx(theirs.sensitivity(name), abs=1e-5)


def test_it_refuses_what_is_not_linear_or_too_large_and_bad_options(monkeypatch):
    monkeypatch.setattr("ocdsl.backends.highs.backend.memory_bytes", lambda: 2**30)
    with pytest.raises(oc.UnsupportedError, match="GB of memory"):
        battery(prices(24, 0)).solve("highs", steps=2_000_000)
    with pytest.raises(oc.UnsupportedError, match="not linear(.|\n)*casadi"):
        oc.models.load("reactor").solve("highs")
    for options in (
        {"gap": -1},
        {"solver_options": {"presolv": "off"}},
        {"solver_options": {"threads": [1]}},
    ):
        with pytest.raises(oc.ModelError, match="gap|HiGHS has no option"):
            lots(300).solve("highs", **options)


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
@pytest.mark.parametrize("backend", ["highs", "scip"])
@pytest.mark.parametrize("why", ["the time limit", "Ctrl-C"])
def test_a_long_search_stops_when_told(backend, why, capfd):
    """A market split problem, after Cornuéjols and Dawande, which takes branch and bound hours."""
    weights, m = np.random.default_rng(0).integers(100, size=(60, 7)), oc.Model(stages=60)
    x, on = m.state("x", initial=np.zeros(7)), m.control("on", values=[0, 1])
    m.dynamics(x.next == x + m.series("weights", weights) * on)
    m.minimize(oc.norm(x.final - weights.sum(axis=0) // 2, 1))
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach only the main thread")
    timer = threading.Timer(1.0 if why == "Ctrl-C" else 1e3, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    sol = m.solve(backend, time_limit=None if why == "Ctrl-C" else 1.0)
    timer.cancel()
    assert sol.status in ("feasible", "failed") and why in sol.message and capfd.readouterr() == ("", "")
    assert sol.lower_bound is None or sol.lower_bound < sol.cost


def test_a_spent_time_limit_and_a_saved_solution(tmp_path, capfd):
    assert lots(300).solve("highs", time_limit=1e-9).status == "failed"
    sol = battery(prices(24, 0)).solve("highs", parameters={"price": prices(24, 1)})
    sol.save(tmp_path / "s")
    loaded = oc.load(tmp_path / "s")
    assert loaded.lower_bound == sol.lower_bound and capfd.readouterr() == ("", "")
    assert loaded.sensitivity("price") == pytest.approx((sol["buy"] - sol["sell"])[:-1], abs=1e-4)
