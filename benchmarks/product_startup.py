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


ours, base, command = import_seconds("ocdsl", "casadi, numpy", "ocdsl.cli, numba, llvmlite.binding")
table(["import ocdsl, s", "import casadi, numpy, s", "ratio"], [[ours, base, ours / base]])

# The solve's own compile time includes importing Numba where that happens inside it, so import it first.
RUN = "import numba, llvmlite.binding, ocdsl.cli; ocdsl.cli.main()"
runs = [
    json.loads(output("-c", RUN, "solve", "steering", "--backend", "planning", "--json")) for _ in range(4)
]
compiling = min(run["stats"]["compile_seconds"] for run in runs[1:])
table(
    ["planning on steering, warm: compiling, s", "importing, s", "ratio"],
    [[compiling, command, compiling / command]],
)
