"""Global optima of nonconvex library models, proven to 0.1% on stated meshes.

The local cost is casadi's from its default start, on the same mesh. With the argument "limits", it also tries
meshes on which the proof does not finish in a minute.
"""

import sys
import time

from common import table

import ocdsl as oc

PROOFS = [
    ("reactor", 10, "euler"),
    ("zermelo", 4, "heun"),
    ("brachistochrone", 6, "euler"),
    ("oscillator", 60, "rk4"),
]
LIMITS = [("reactor", 20, "euler"), ("reactor", 10, "rk4"), ("zermelo", 10, "heun"), ("fishing", 24, "euler")]

rows = []
for name, steps, scheme in PROOFS + LIMITS * ("limits" in sys.argv):
    m, mesh = oc.models.load(name), {"steps": steps, "scheme": scheme}
    start = time.process_time()
    sol = m.solve("scip", time_limit=60 if (name, steps, scheme) in LIMITS else 600, **mesh)
    seconds = time.process_time() - start
    local = m.solve("casadi", **mesh).cost if "casadi" in m.explain().accepted else None
    bound = -float("inf") if sol.lower_bound is None else sol.lower_bound
    assert local is None or local >= bound - 1e-8
    assert sol.status == "optimal" or (name, steps, scheme) in LIMITS, sol.message
    costs = [f"{cost:.6g}" if cost is not None else "refused" for cost in (local, sol.cost, bound)]
    rows.append(
        [
            name,
            f"{steps} {scheme}",
            *costs,
            f"{(sol.cost - bound) / abs(sol.cost):.2%}",
            sol.stats["nodes"],
            seconds,
        ]
    )
table(["Model", "Mesh", "Local cost", "Cost", "Bound", "Gap", "Nodes", "CPU s"], rows)
