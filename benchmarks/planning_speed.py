"""The planning backend against plain Python and SciPy's global optimisers, on the steering problem."""

from __future__ import annotations

import contextlib
import heapq
import json
import math
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np
from common import best_time, peak_megabytes, table
from scipy import optimize

import ocdsl as oc
from ocdsl.numerics.discretization import schemes
from ocdsl.numerics.native.codegen import Native

MODEL = oc.models.load("steering")
ERROR = 1e-6
PATIENCE = 5.0
"""The seconds after which a peer's run is given up."""


def solve(method: str, steps: int, budget: int) -> oc.Solution:
    return MODEL.solve("planning", method=method, steps=steps, scheme="heun", budget=budget)


def objective(steps: int) -> ca.Function:
    """The whole rollout as one function of the controls."""
    problem = MODEL.compile()
    step, u, x = schemes.step(problem, "heun"), ca.SX.sym("u", steps), ca.SX([1, 0])
    for k in range(steps):
        x = step(k / steps, 1 / steps, x, u[k], [], problem.defaults)[0]
    return ca.Function("objective", [u], [ca.norm_2(x)])


def optimum(steps: int) -> float:
    effect = np.array([(np.arange(steps) + 0.5) / steps - 1, np.ones(steps)]) / steps
    best = optimize.lsq_linear(effect, [-1, 0], bounds=(-1, 1), method="bvls", tol=1e-15).x
    return float(np.linalg.norm(effect @ best + [1, 0]))


def plain_sop(function: ca.Function, steps: int, budget: int) -> float:
    """SOP with heapq, and one CasADi call a rollout. The steps are split in turn."""
    root = np.zeros(steps)
    best = float(function(root))
    heaps: dict[int, list] = defaultdict(list, {0: [(best, 0, root)]})
    depth = shallowest = 0
    for n in range(budget):
        shallowest += not heaps[shallowest]
        if depth > 5 * math.sqrt(n) or depth >= 23 * steps:
            depth = shallowest
        cost, _, centre = heapq.heappop(heaps[depth])
        heapq.heappush(heaps[depth + 1], (cost, 3 * n + 1, centre))
        for side in (-1, 1):
            child = centre.copy()
            child[depth % steps] += side * 2 / 3 ** (1 + depth // steps)
            best = min(best, cost := float(function(child)))
            heapq.heappush(heaps[depth + 1], (cost, 3 * n + 1 + side, child))
        depth += 1
    return best


def nodes_a_second() -> None:
    rows, budget = [], 25_600
    for steps in (10, 40):
        function, exact = objective(steps), optimum(steps)
        ours = best_time(partial(solve, "sop", steps, budget), 4)
        plain = best_time(partial(plain_sop, function, steps, budget), 2)
        errors = solve("sop", steps, budget).cost - exact, plain_sop(function, steps, budget) - exact
        rows.append([steps, round(budget / ours), round(budget / plain), plain / ours, *errors])
    print(f"SOP, {budget:,} nodes, the whole `solve` call:\n")
    table(["steps", "nodes/s", "plain Python, nodes/s", "ratio", "error", "plain Python, error"], rows)


def growth() -> None:
    fixed = best_time(partial(solve, "sop", 40, 1), 10)
    small = (best_time(partial(solve, "sop", 40, 10**4), 10) - fixed) / 10**4
    large = (best_time(partial(solve, "sop", 40, 10**6), 3) - fixed) / 10**6
    print("SOP, 40 steps, less the fixed cost of a `solve` call:\n")
    headers = ["ns a node at 10^4", "ns a node at 10^6", "ratio", "peak MB"]
    table(headers, [[round(small * 1e9), round(large * 1e9), large / small, round(peak_megabytes())]])


class Finished(Exception):
    pass


def peer_time(search: Callable[..., object], native: Native, target: float) -> float:
    """The seconds until a SciPy optimiser first evaluates a point at or below the target."""
    start, reached = time.perf_counter(), math.inf

    def cost(points: np.ndarray) -> np.ndarray:
        nonlocal reached
        values = native(points.T)[..., 0]
        seconds = time.perf_counter() - start
        if (values.min() if values.ndim else values) <= target:
            reached = seconds
        if reached < math.inf or seconds > PATIENCE:
            raise Finished
        return values

    with contextlib.suppress(Finished):
        search(cost, [(-1, 1)] * native.n_in)
    return reached


def time_to_accuracy() -> None:
    direct = partial(optimize.direct, eps=0, maxfun=10**6, maxiter=5000, vol_tol=0, len_tol=0)
    evolution = partial(
        optimize.differential_evolution,
        tol=0,
        maxiter=10**6,
        polish=False,
        vectorized=True,
        updating="deferred",
        seed=0,
    )
    families = [
        [partial(direct, locally_biased=biased) for biased in (True, False)],
        [
            partial(evolution, popsize=size, recombination=crossover, mutation=mutation)
            for size, crossover, mutation in (
                (15, 0.7, (0.5, 1)),
                (3, 0.7, 0.5),
                (2, 0.3, 0.5),
                (1, 0.3, 0.6),
            )
        ],
    ]
    rows = []
    for steps in (20, 40):
        native, target = Native(objective(steps)), optimum(steps) + ERROR
        # The least budget from which on every larger one succeeds too, so that luck does not count.
        budget = 51_200
        while budget > 100 and solve("sopms", steps, budget // 2).cost <= target:
            budget //= 2
        assert solve("sopms", steps, budget).cost <= target
        ours = best_time(partial(solve, "sopms", steps, budget), 10)
        peers = [min(peer_time(search, native, target) for search in family) for family in families]
        shown = [f"over {PATIENCE * 1e3:.0f}" if math.isinf(t) else round(t * 1e3) for t in peers]
        rows.append([steps, budget, ours * 1e3, *shown, min(peers) / ours])
    print(f"Time to an error of {ERROR:g}; each peer has the same native objective and its best settings:\n")
    table(["steps", "budget", "SOPMS, ms", "direct, ms", "differential_evolution, ms", "ratio"], rows)


START_UP = """
import json, time
start = time.perf_counter()
import ocdsl as oc, ocdsl.cli, ocdsl.backends.planning.planner
imported = time.perf_counter()
solution = oc.models.load("steering").solve("planning")
print(json.dumps([imported - start, solution.stats["compile_seconds"], time.perf_counter() - start]))
"""


def start_up() -> None:
    runs = [json.loads(subprocess.check_output([sys.executable, "-c", START_UP])) for _ in range(3)]
    importing, compiling, total = np.min(runs, axis=0).tolist()
    print("A new process that solves `steering`, with Numba's cache warm:\n")
    table(
        ["importing, s", "compiling, s", "ratio", "in all, s"],
        [[importing, compiling, compiling / importing, total]],
    )


if __name__ == "__main__":
    nodes_a_second()
    growth()
    time_to_accuracy()
    start_up()
