"""How the hjb backend scales: with its minimiser, with threads, and with the nodes, up to 41^4."""

import time

import numpy as np
from common import best_time, peak_megabytes, table

import ocdsl as oc
from ocdsl.backends.hjb.bellman.operator import WorkerPool

SQUARE = {"domain": {"x": (-1, 1)}, "pure": True}


def sweep_seconds(solution, threads=1, repeats=5):
    """One Bellman sweep of the converged table, with no control to start from."""
    law = solution.candidate.feedback
    with WorkerPool(threads) as pool:
        return best_time(lambda: law.bellman.minimise(law.tables.planned[0], 0.0, law.h, pool=pool), repeats)


def minimizers():
    m, rows = oc.models.load("eikonal"), []
    x = np.stack(np.meshgrid(*[np.linspace(-1, 1, 81)] * 2), axis=-1).reshape(-1, 2)
    for half_width in (1, 3):
        options, base = (
            {"domain": {"x": (-half_width, half_width)}, "grid": 81, "order": 1, "threads": 1},
            None,
        )
        for name in ("comparison", "chambolle_pock", "semismooth_newton", "auto"):
            solution = m.solve("hjb", minimizer=name, **options)
            seconds = sweep_seconds(solution)
            base = base or seconds
            error = np.linalg.norm(solution.policy(x) + 0.65887234 * x, axis=1).mean()
            rows.append(
                [f"±{half_width}", solution.stats["minimizer"], float(error), 1e3 * seconds, base / seconds]
            )
    print("The eikonal at order 1 on 81² nodes. Comparison tries 1,280 controls. On ±3 the ball binds.\n")
    table(["domain", "minimiser", "control error", "ms a sweep", "speed-up"], rows)


def threads():
    rows = []
    for name, options in (
        ("steering", {"grid": 301, "steps": 32}),
        ("zermelo", {"steps": 10}),
        ("car", {"grid": 51}),
    ):
        m = oc.models.load(name)
        one, two = (
            best_time(lambda m=m, n=n, o=options: m.solve("hjb", threads=n, pure=True, **o), 2)
            for n in (1, 2)
        )
        rows.append([f"{name}, whole solve", one, two, one / two])
    solution = m.solve("hjb", **options)
    one, two = sweep_seconds(solution, 1), sweep_seconds(solution, 2)
    table(
        ["work", "seconds, one thread", "two threads", "speed-up"],
        [*rows, ["car, one sweep", one, two, one / two]],
    )


def nodes():
    m, rows = oc.models.load("eikonal", dimensions=4), []
    for count in (11, 21, 31, 41):
        start = time.perf_counter()
        solution = m.solve("hjb", grid=count, **SQUARE)
        seconds, memory = time.perf_counter() - start, peak_megabytes()
        sweep = sweep_seconds(solution, None, 3 if count < 30 else 1)
        error = abs(solution.stats["value"] - 0.65887234)
        rows.append(
            [f"{count}⁴", solution.status, error, seconds, sweep, 1e9 * sweep / count**4, round(memory)]
        )
    print("The eikonal in four dimensions, on all cores.\n")
    table(["nodes", "status", "value error", "seconds", "seconds a sweep", "ns a node", "peak MB"], rows)


if __name__ == "__main__":
    minimizers()
    threads()
    nodes()
