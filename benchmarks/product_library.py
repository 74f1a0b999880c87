"""Every library model from the command line with no options, and "global" on the three with local optima."""

import json
import subprocess
import sys

from common import table

import ocdsl as oc

rows = []
for name in oc.models.names():
    done = subprocess.run(
        [sys.executable, "-m", "ocdsl", "solve", name, "--json"], capture_output=True, check=False
    )
    found = json.loads(done.stdout)
    rows.append(
        [
            name,
            found["backend"],
            done.returncode,
            f"{found['cost']:.8g}",
            found["check"]["ok"],
            found["stats"]["seconds"],
        ]
    )
table(["model", "backend", "exit code", "cost", "referee ok", "seconds"], rows)
failed = any(row[2] for row in rows)

MESH = {"steps": 10, "scheme": "heun"}
BEST_KNOWN = [
    ("zermelo", {"start": (-2.5, -1)}, MESH, 2.240733),
    ("zermelo", {"start": (-1.5, 1.5)}, MESH, 1.867437),
    ("zermelo", {"start": (-2, 0.5)}, MESH, 1.522471),
    ("reactor", {}, {}, 0.133096),
    ("pendulum_dae", {}, {}, 12.873885),
]
rows = []
for name, settings, options, best in BEST_KNOWN:
    sol = oc.models.load(name, **settings).solve("global", **options)
    failed |= not (sol.success and sol.cost <= best * (1 + 1e-5))
    label = f"{name} {settings.get('start', '')}"
    rows.append([label, f"{sol.cost:.7g}", str(best), len(sol.stats["optima"]), sol.stats["seconds"]])
table(["model", "global", "best known", "distinct optima", "seconds"], rows)
sys.exit(failed)
