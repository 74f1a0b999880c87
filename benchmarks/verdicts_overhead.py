"""What normalisation, the referee and the test of optimality add to a solve that has the audit alone."""

import time
from statistics import geometric_mean

from common import table

import ocdsl as oc
from ocdsl.running.solve import prepare, run
from ocdsl.running.verdicts.decide import decide

CLASSICS = "brachistochrone bryson_denham jacobson_lele hypersensitive orbit_raising goddard reentry reactor"
CONVEX = "double_integrator bryson_denham jacobson_lele steering mass_chain"
ROUNDS = 5


def seconds(solve, name, backend, again, **options):
    """The best of some rounds, from a new model; with `again`, of its second solve."""
    times = []
    for _ in range(ROUNDS):
        m = oc.models.load(name)
        if again:
            solve(prepare(m, backend, **options))
        start = time.process_time()
        assert solve(prepare(m, backend, **options)).status == "optimal"
        times.append(time.process_time() - start)
    return min(times)


settings = [("casadi", CLASSICS, False, {})]
settings += [("splitting", CONVEX, True, {"steps": steps, "scheme": "rk4"}) for steps in (100, 1000, 10_000)]
rows = []
for backend, names, again, options in settings:
    ratios = [
        seconds(decide, name, backend, again, **options) / seconds(run, name, backend, again, **options)
        for name in names.split()
    ]
    rows.append(
        [
            backend,
            options.get("steps", "default"),
            f"{geometric_mean(ratios) - 1:.0%}",
            f"{max(ratios) - 1:.0%}",
        ]
    )
table(["backend", "steps", "added, geometric mean", "added, worst"], rows)
