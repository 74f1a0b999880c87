"""A battery buys and sells power for two days, against hourly prices.

The prices in ``prices.csv`` are made up. A tenth of the energy is lost on the way in, and again on the way
out. The units are hours, MW, MWh and EUR.

The greatest profit is 15,656.50 EUR (computed by SciPy's `linprog` on hand-built matrices).
"""

from pathlib import Path

import ocdsl as oc


def build(capacity: float = 200.0, power: float = 50.0, efficiency: float = 0.9) -> oc.Model:
    m = oc.Model("battery", horizon=48)
    price = m.series("price", Path(__file__).with_name("prices.csv"), unit="h")
    energy = m.state("energy", initial=0, bounds=(0, m.parameter("capacity", capacity)))
    buy = m.control("buy", bounds=(0, power))
    sell = m.control("sell", bounds=(0, power))

    m.dynamics(energy.dot == efficiency * buy - sell / efficiency)
    m.maximize(oc.integral(price * (sell - buy)))
    return m
