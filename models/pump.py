"""A pump must run for some hours within two days, as cheaply as it can, and may start only a few times.

It draws 1 MW at the made-up hourly prices of ``prices.csv``, and is off before the first hour.

The least cost is 346.99 EUR (computed by trying every pair of runs).
"""

from pathlib import Path

import ocdsl as oc


def build(hours: int = 12, starts: int = 2) -> oc.Model:
    m = oc.Model("pump", stages=48)
    price = m.series("price", Path(__file__).with_name("prices.csv"), unit="h")
    done = m.state("done", initial=0, final=m.parameter("hours", hours))
    on = m.control("on", values=[0, 1], history=0)

    m.dynamics(done.next == done + on)
    m.subject_to(oc.switches(on) <= 2 * m.parameter("starts", starts), name="starts")
    m.minimize(oc.sum_over_time(price * on))
    return m
