"""Run the benchmarks one after another, or only those whose names start with the arguments."""

import subprocess
import sys
from pathlib import Path

failed = []
for script in sorted(Path(__file__).parent.glob("*_*.py")):
    chosen = script.name.startswith(tuple(sys.argv[1:]) or "")
    if chosen and script.name != Path(__file__).name:
        print(f"## {script.stem}\n", flush=True)
        if subprocess.run([sys.executable, script], check=False).returncode:
            failed.append(script.stem)
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
