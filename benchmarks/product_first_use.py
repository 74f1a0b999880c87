"""The first solve and its check with an empty kernel cache, against a baseline's in the same run.

Each figure is for a new process, from its start to its exit. The baseline is the ocdsl of the Python that is
named by OCDSL_BASELINE_PYTHON; without one, only our own times are given. Arguments pick cases by name.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time

from common import table

REGULATOR = """m = oc.Model("regulator", horizon=5)
x, v, u = m.state("x", initial=1), m.state("v", initial=0), m.control("u")
m.dynamics(x.dot == v, v.dot == u)
m.subject_to(v + 0.1 * u >= -0.3)
m.minimize(oc.integral(x**2 + v**2 + u**2))"""
CASES = {"regulator": (REGULATOR, "auto")} | {
    backend: ("m = oc.models.load('steering')", backend)
    for backend in ("casadi", "pyomo", "splitting", "planning", "hjb", "nomad", "wasp")
}


def first_use(python, model, backend):
    """Wall and processor seconds."""
    program = f"import ocdsl as oc\n{model}\nsol = m.solve({backend!r})\nassert sol.success and sol.check.ok"
    with tempfile.TemporaryDirectory() as empty:
        start, used = time.perf_counter(), resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime
        subprocess.run(
            [python, "-c", program], cwd=empty, env=os.environ | {"NUMBA_CACHE_DIR": empty}, check=True
        )
        return time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_utime - used


baseline, rows = os.environ.get("OCDSL_BASELINE_PYTHON"), []
for name in sys.argv[1:] or CASES:
    wall, processor = first_use(sys.executable, *CASES[name])
    rows.append([name, wall, processor])
    if baseline:
        their_wall, their_processor = first_use(baseline, *CASES[name])
        rows[-1] += [their_wall, wall / their_wall, processor / their_processor]
headings = [
    "first use",
    "seconds",
    "processor seconds",
    "baseline, s",
    "share of its time",
    "of its processor time",
]
table(headings[: len(rows[0])], rows)
