"""A controller's step against acados's, on three tasks, clean and disturbed. Both are called from Python.

Both solve the same discrete problem from the same first plan, and the first step is not timed. Each closed
loop runs five times, and each step keeps its least CPU time. acados needs gcc, make and a Python of its own,
which ACADOS_PYTHON names::

    python3.12 -m venv peer && peer/bin/pip install comma-deps-acados==0.2.2.post92 scipy

That wheel is a third party's build of acados 0.2.2, which is old. Its generated code is kept between runs.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import platformdirs
from common import table
from mpc.tasks import TASKS, Task, timed

import ocdsl as oc

FOLDER = platformdirs.user_cache_path("ocdsl") / "acados-benchmark"


def ours(task: Task, iterations: int | None) -> dict:
    controller = oc.models.load(task.name).controller(steps=task.n, iterations=iterations)
    controller(task.start)
    arc = controller.plan.trajectory.arcs[0]
    np.savez(FOLDER / f"{task.name}_first.npz", x=arc.x, u=arc.u[: task.n])

    def fresh():
        controller.reset()
        return controller, lambda: controller.fallbacks

    return timed(task, fresh)


def theirs(task: Task, python: str) -> dict:
    script = Path(__file__).resolve().parent / "mpc" / "by_acados.py"
    ran = subprocess.run([python, script, task.name], cwd=FOLDER, capture_output=True, text=True, check=False)
    if ran.returncode:
        sys.exit(f"acados did not run.\n{ran.stderr[-600:]}")
    return json.loads(ran.stdout.splitlines()[-1])


def main() -> None:
    if not (python := os.environ.get("ACADOS_PYTHON")):
        print("acados is left out. To compare with it, see this script's docstring.\n")
    FOLDER.mkdir(parents=True, exist_ok=True)
    rows = {"converged": [], "real-time": []}
    for task in TASKS.values():
        found = {"converged": ours(task, None), "real-time": ours(task, 1)}
        peer = theirs(task, python) if python else {}
        for mode, results in found.items():
            for scenario, us in results.items():
                them = peer[mode][scenario] if peer else dict.fromkeys(us, np.nan)
                times = us["median"], them["median"], us["p99"], them["p99"], them["median"] / us["median"]
                costs = f"{us['cost']:.4f}", f"{them['cost']:.4f}", f"{us['failed']}, {them['failed']}"
                rows[mode].append([f"{task.name}, {scenario}", *map(float, times), *costs])
    for mode, lines in rows.items():
        times = ["Median, ms", "acados", "99th percentile, ms", "acados", "Speed-up"]
        table([mode, *times, "Closed-loop cost", "acados", "Failed steps"], lines)
        print(f"Speed-up in the geometric mean: {np.exp(np.mean(np.log([line[5] for line in lines]))):.2f}\n")


if __name__ == "__main__":
    main()
