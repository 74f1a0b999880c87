"""The time to import ocdsl, and the time that a warm command spends compiling."""

import json
import subprocess
import sys
import tempfile

from common import table

TIMED = "import time; start = time.perf_counter(); import {}; print(time.perf_counter() - start)"


def output(*arguments):
    return subprocess.check_output([sys.executable, *arguments], text=True, cwd=tempfile.gettempdir())


def import_seconds(*module_lists):
    """The best of several fresh processes for each, taken in turn so that load affects all alike."""
    rounds = [[float(output("-c", TIMED.format(modules))) for modules in module_lists] for _ in range(9)]
    return [min(column) for column in zip(*rounds, strict=True)]


def compile_seconds(first):
    """The least compile time that the command reports, when some imports are done before it starts."""
    program = f"import {first}; ocdsl.cli.main()"
    command = ("-c", program, "solve", "steering", "--backend", "planning", "--json")
    return min(json.loads(output(*command))["stats"]["compile_seconds"] for _ in range(5))


NUMBA = "ocdsl.cli, numba"
# Numba imports half of itself, and SciPy's BLAS, only when it loads its first kernel from disk.
ALL_OF_NUMBA = f"{NUMBA}, numba.core.registry as r; r.cpu_target.target_context.refresh()"

ours, base, some, everything = import_seconds("ocdsl", "casadi, numpy", NUMBA, ALL_OF_NUMBA)
table(["import ocdsl, s", "import casadi, numpy, s", "ratio"], [[ours, base, ours / base]])
rows = [["compiling", compile_seconds(NUMBA), some], ["importing", compile_seconds(ALL_OF_NUMBA), everything]]
table(
    ["Numba's late imports count as", "compiling, s", "importing, s", "ratio"],
    [[*r, r[1] / r[2]] for r in rows],
)
