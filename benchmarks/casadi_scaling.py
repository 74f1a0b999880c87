"""Time and memory of the casadi backend as the steps grow, and the cost of a warm solve."""

from __future__ import annotations

import subprocess
import sys
import time

from common import best_time, peak_megabytes, table

import ocdsl as oc

CASES = (("brachistochrone", "rk4"), ("orbit_raising", "radau"))
STEPS = (100, 1000, 10_000)


def measure(name: str, scheme: str, steps: int) -> None:
    """In a process of its own, so that the peak memory is this solve's."""
    oc.models.load(name).solve("casadi", steps=5, scheme=scheme)
    before, start = peak_megabytes(), time.perf_counter()
    sol = oc.models.load(name).solve("casadi", steps=steps, scheme=scheme)
    seconds, setup = time.perf_counter() - start, sol.stats["compile_seconds"]
    assert sol.status == "optimal", sol.message
    print(setup, seconds - setup, peak_megabytes() - before)


def main() -> None:
    rows = []
    for name, scheme in CASES:
        for steps in STEPS:
            output = subprocess.check_output([sys.executable, __file__, name, scheme, str(steps)], text=True)
            setup, solve, megabytes = map(float, output.split())
            rows.append([f"{name}, {scheme}", steps, setup, solve, 1e6 * (setup + solve) / steps, megabytes])
    table(["Problem", "Steps", "Set-up, s", "Solve, s", "Both, µs a step", "Added memory, MB"], rows)

    model, options = oc.models.load("double_integrator"), {"steps": 50, "scheme": "rk4"}
    first = model.solve("casadi", **options)
    options["parameters"] = {"a": 2.502}
    cold = best_time(lambda: model.solve("casadi", **options), 20)
    warm = best_time(lambda: model.solve("casadi", guess=first, **options), 20)
    table(
        ["New parameter, 50 steps", "From nothing, ms", "Warm, ms", "Ratio"],
        [["double_integrator", 1e3 * cold, 1e3 * warm, cold / warm]],
    )


if __name__ == "__main__":
    measure(sys.argv[1], sys.argv[2], int(sys.argv[3])) if len(sys.argv) > 1 else main()
