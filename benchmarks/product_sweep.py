"""A sweep of 200 cases on one Dask worker and on two. Each cluster is started and warmed before timing."""

import time

import numpy as np
from common import table
from distributed import Client, LocalCluster

import ocdsl as oc


def timed(workers):
    model, thrusts = oc.models.load("orbit_raising"), np.linspace(0.1, 0.18, 200)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=workers, **settings) as cluster, Client(cluster) as client:
        options = {"backend": "casadi", "steps": 200, "scheme": "radau", "progress": False}
        oc.sweep(model, {"thrust": thrusts[:8]}, client, **options)
        start = time.perf_counter()
        solutions = oc.sweep(model, {"thrust": thrusts}, client, **options)
        seconds = time.perf_counter() - start
    assert all(solution.success for solution in solutions)
    return seconds, np.array([solution.cost for solution in solutions])


if __name__ == "__main__":
    (one, costs), (two, again) = timed(1), timed(2)
    row = [one, two, one / two, float(np.abs(costs - again).max())]
    table(["one worker, s", "two workers, s", "speed-up", "largest difference in cost"], [row])
