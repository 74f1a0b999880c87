"""Run the timed benchmarks one after another, or only the scripts whose names start with the arguments."""

import subprocess
import sys
from pathlib import Path

MODULES = ("run_all", "casadi_classics", "nomad_common", "splitting_peers")
STUDIES = (
    "casadi_hard",
    "hjb_accuracy",
    "hjb_classics",
    "nomad_comparison",
    "nomad_memory",
    "nomad_pure",
    "nomad_seeds",
    "planning_accuracy",
    "product_library",
    "splitting_classics",
    "verdicts_backends",
)
"""Long checks of accuracy, which run only when they are named."""

failed = []
for script in sorted(Path(__file__).parent.glob("*_*.py")):
    chosen = script.stem.startswith(tuple(sys.argv[1:])) if sys.argv[1:] else script.stem not in STUDIES
    if chosen and script.stem not in MODULES:
        print(f"## {script.stem}\n", flush=True)
        if subprocess.run([sys.executable, script], check=False).returncode:
            failed.append(script.stem)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
