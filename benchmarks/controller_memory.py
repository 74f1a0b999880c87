"""The memory of a controller over 10,000 steps of the cart-pole, with noise and a moving target."""

from __future__ import annotations

import math

import numpy as np
import psutil
from common import table

import ocdsl as oc


def main() -> None:
    controller, random = oc.models.load("cart_pole").controller("wasp"), np.random.default_rng(0)
    x, rows = np.array([0, 0, math.pi, 0]), []
    for k in range(1, 10_001):
        controller(x, k * controller.dt, {"target": math.sin(k / 50)})
        # The plant is the plan's own prediction, disturbed.
        x = controller.plan.trajectory.arcs[0].x[1] + 0.003 * random.standard_normal(4)
        if k in (500, 1000, 5000, 10_000):
            rows.append([k, f"{psutil.Process().memory_info().rss / 2**20:.1f}", controller.fallbacks])
    table(["Steps", "Resident memory, MB", "Fallbacks"], rows)


if __name__ == "__main__":
    main()
