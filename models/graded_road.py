"""An electric lorry crosses five kilometres of hills in a given time, on as little energy as it can.

The road's grade against distance comes from ``graded_road.csv``, a made-up survey. The motor recovers energy
when it brakes, but its losses grow with the square of its force, so the best speed falls uphill and rises
downhill, as far as the speed limit allows.

The optimum is 13.29714 MJ (computed by a separate multiple-shooting program with CasADi's own B-spline).
"""

from pathlib import Path

import ocdsl as oc

GRAVITY = 9.81  # m/s^2
ROLLING = 0.006
DRAG = 3.2  # N / (m/s)^2
LOSS = 5e-4  # W / N^2


def build(mass: float = 18_000.0, duration: float = 250.0, limit: float = 23.0) -> oc.Model:
    """`mass` is in kg, `duration` in s, and the speed `limit` in m/s."""
    grade = oc.table.from_csv(Path(__file__).with_name("graded_road.csv"), x="distance", y="grade")

    m = oc.Model("graded road", horizon=duration)
    load = m.parameter("mass", mass)
    s = m.state("s", initial=0, final=5000)
    v = m.state("v", initial=20, final=20, bounds=(0, m.parameter("limit", limit)))
    force = m.control("force", bounds=(-12_000, 12_000))

    slope = oc.atan(grade(s) / 100)
    resistance = load * GRAVITY * (oc.sin(slope) + ROLLING * oc.cos(slope)) + DRAG * v**2
    m.dynamics(s.dot == v, load * v.dot == force - resistance)
    m.minimize(oc.integral(force * v + LOSS * force**2) / 1e6)
    return m
