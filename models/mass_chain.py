"""Six masses in a row, joined to each other and to two walls by springs, brought to rest by three actuators.

    q' = v,  v' = -K q + B u  on [0, 15],  with unit masses and springs
    |u| <= 0.5,  |q| <= 3.5
    minimise the integral of |q|^2 + |v|^2 + |u|^2

The actuators pull between masses 1 and 2, 3 and 5, and 4 and 6: 12 states and 3 controls.

Source: the oscillating masses of Wang and Boyd, "Fast model predictive control using online optimization",
IEEE Transactions on Control Systems Technology 18 (2010), here without the disturbance and from a start
of our own, which makes the bounds on both the forces and the positions bind.

Optimum (computed): 166.23866.
"""

from collections.abc import Sequence

import numpy as np

import ocdsl as oc


def build(
    start: Sequence[float] = (2.0, 3.0, 1.0, -1.0, 2.0, 3.0),
    force: float = 0.5,
    travel: float = 3.5,
    horizon: float = 15.0,
) -> oc.Model:
    springs = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    actuators = np.zeros((6, 3))
    actuators[[0, 2, 3], [0, 1, 2]], actuators[[1, 4, 5], [0, 1, 2]] = 1, -1

    m = oc.Model("mass_chain", horizon=horizon)
    most, reach = m.parameter("force", force), m.parameter("travel", travel)
    q = m.state("q", size=6, initial=m.parameter("start", np.array(start)), bounds=(-reach, reach))
    v = m.state("v", size=6, initial=0)
    u = m.control("u", size=3, bounds=(-most, most))
    m.dynamics(q.dot == v, v.dot == -springs @ q + actuators @ u)
    m.minimize(oc.integral(q @ q + v @ v + u @ u))
    return m
