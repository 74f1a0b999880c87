"""The highs backend against SciPy's HiGHS on matrices built by hand.

Ours is timed from building the model to a checked answer, and SciPy's from building the matrices. Each size
of the battery runs in a process of its own, for its memory. Times are CPU seconds.
"""

import subprocess
import sys
import time

import numpy as np
from common import peak_megabytes, table
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

import ocdsl as oc

GAP = {"mip_rel_gap": 1e-6}  # as ours


def prices(hours, seed=0):
    h, noise = np.arange(hours), np.random.default_rng(seed).standard_normal(hours)
    return np.round(
        45 + 20 * np.sin(2 * np.pi * (h - 9) / 24) + 12 * np.sin(4 * np.pi * h / 24) + 8 * noise, 2
    )


def checked(model):
    sol = model.solve()
    assert sol.backend == "highs" and sol.status == "optimal" and sol.check.ok, sol.message
    return sol.cost


def battery(price):
    m = oc.Model("battery", horizon=len(price))
    energy = m.state("energy", initial=0, bounds=(0, 366))
    buy, sell = m.control("buy", bounds=(0, 50)), m.control("sell", bounds=(0, 36.6))
    m.dynamics(energy.dot == 0.9 * buy - sell / 0.9)
    m.minimize(oc.integral(m.series("price", price) * (buy - sell)))
    return checked(m)


def battery_by_hand(price):
    n = len(price)
    one = sparse.eye(n)
    balance = sparse.hstack([-0.9 * one, one / 0.9, one - sparse.eye(n, k=-1)])
    limits = np.column_stack([np.zeros(3 * n), np.repeat([50, 36.6, 366], n)])
    return linprog(
        np.concatenate([price, -price, np.zeros(n)]), A_eq=balance, b_eq=np.zeros(n), bounds=limits
    ).fun


def pump(price):
    """It runs for a quarter of the hours, with five starts at most."""
    m = oc.Model("pump", stages=len(price))
    done, was_on = m.state("done", initial=0, final=len(price) // 4), m.state("was_on", initial=0)
    on = m.control("on", values=[0, 1])
    m.dynamics(done.next == done + on, was_on.next == on)
    m.subject_to(oc.sum_over_time(oc.maximum(on - was_on, 0)) <= 5)
    m.minimize(oc.sum_over_time(m.series("price", price) * on))
    return checked(m)


def pump_by_hand(price):
    n = len(price)
    one, ones, zeros = sparse.eye(n), np.ones(n), np.zeros(n)
    rows = [
        LinearConstraint(sparse.hstack([one - sparse.eye(n, k=-1), -one]), ub=0),
        LinearConstraint(np.r_[ones, zeros], n // 4, n // 4),
        LinearConstraint(np.r_[zeros, ones], ub=5),
    ]
    return milp(
        np.r_[price, zeros],
        integrality=np.r_[ones, zeros],
        bounds=Bounds(0, 1),
        constraints=rows,
        options=GAP,
    ).fun


def demand(hours):
    return np.round(4 + 2 * np.sin(2 * np.pi * (np.arange(hours) - 6) / 24), 1)


def tank(price):
    """A pump fills a tank against a demand, with a small fee for each start."""
    m = oc.Model("tank", stages=len(price))
    level, was_on = m.state("level", initial=60, bounds=(0, 120)), m.state("was_on", initial=0)
    on = m.control("on", values=[0, 1])
    m.dynamics(level.next == level + 10 * on - m.series("demand", demand(len(price))), was_on.next == on)
    m.minimize(oc.sum_over_time(m.series("price", price) * on + 5 * oc.maximum(on - was_on, 0)))
    return checked(m)


def tank_by_hand(price):
    n = len(price)
    one, none, change = sparse.eye(n), sparse.csr_array((n, n)), sparse.eye(n) - sparse.eye(n, k=-1)
    inflow = 60 * (np.arange(n) == 0) - demand(n)
    rows = [
        LinearConstraint(sparse.hstack([-10 * one, change, none]), inflow, inflow),
        LinearConstraint(sparse.hstack([change, none, -one]), ub=0),
    ]
    cost, limits = np.r_[price, np.zeros(n), np.full(n, 5)], Bounds(0, np.repeat([1, 120, 1], n))
    return milp(cost, integrality=np.repeat([1, 0, 0], n), bounds=limits, constraints=rows, options=GAP).fun


def timed(solve, price, repeats):
    solve(price[:24])  # imports
    runs = []
    for _ in range(repeats):
        start = time.process_time()
        cost = solve(price)
        runs.append(time.process_time() - start)
    return min(runs), cost


def compared(ours, theirs, price, repeats=3):
    seconds, cost = timed(ours, price, repeats)
    megabytes = peak_megabytes()
    peer_seconds, peer_cost = timed(theirs, price, repeats)
    assert abs(cost - peer_cost) <= 2e-6 * abs(cost), (cost, peer_cost)
    return seconds, peer_seconds, seconds / peer_seconds, megabytes


if __name__ == "__main__" and sys.argv[1:]:
    print(
        *compared(battery, battery_by_hand, prices(int(sys.argv[1])), 3 if int(sys.argv[1]) < 10_000 else 1)
    )
elif __name__ == "__main__":
    rows = []
    for hours in (8760, 26_280, 87_600):
        printed = subprocess.run(
            [sys.executable, __file__, str(hours)], capture_output=True, text=True, check=True
        )
        rows.append([f"{hours:,}", *map(float, printed.stdout.split())])
    table(["Battery, hours", "ocdsl, s", "linprog, s", "Ratio", "Peak MB"], rows)
    rows = []
    for ours, theirs in ((pump, pump_by_hand), (tank, tank_by_hand)):
        weeks = np.array([compared(ours, theirs, prices(168, seed), 1) for seed in range(6)])
        totals = weeks.sum(axis=0)
        rows.append([ours.__name__, *totals[:2], totals[0] / totals[1], weeks[:, 2].min(), weeks[:, 2].max()])
    table(["Six weeks of on/off, one by one", "ocdsl, s", "milp, s", "Ratio", "Least", "Greatest"], rows)
