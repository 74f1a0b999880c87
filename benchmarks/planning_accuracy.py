"""What the planning backend reaches on the reference problems, by each method. It takes minutes."""

from __future__ import annotations

import math

from common import table

import ocdsl as oc

HEUN = {"scheme": "heun"}
IMPLICIT = {"steps": 20, "scheme": "implicit_euler"}
HIGHER = (0, 650, 239.7, math.radians(-3.4), math.radians(7.373))
CASES = [
    ("zermelo from (-2.5, -1)", "zermelo", {"start": (-2.5, -1)}, {"steps": 10, **HEUN}, 2.240733),
    ("zermelo from (-1.5, 1.5)", "zermelo", {"start": (-1.5, 1.5)}, {"steps": 10, **HEUN}, 1.867437),
    ("zermelo from (-2, 0.5)", "zermelo", {"start": (-2, 0.5)}, {"steps": 10, **HEUN}, 1.522471),
    ("heat", "heat", {}, IMPLICIT, 0.01142281),
    ("heat with the floor", "heat", {"floor": True}, IMPLICIT, 0.01812347),
    ("windshear from 600 ft", "windshear", {"full_power": True}, {"steps": 40, **HEUN}, 539.374),
    (
        "windshear from 650 ft",
        "windshear",
        {"full_power": True, "start": HIGHER},
        {"steps": 40, **HEUN},
        563.715,
    ),
    ("reactor", "reactor", {}, {}, 0.133096),
]
RUNS = {
    "pure SOP": {"method": "sop", "pure": True},
    "pure SOPMS": {"pure": True},
    "with refinement": {"refine": True},
    "default, with IPOPT": {},
}


def cost(model: oc.Model, options: dict[str, object]) -> str:
    solution = model.solve("planning", **options)
    return f"{solution.cost:.7g}" if solution.success else str(solution.status)


if __name__ == "__main__":
    rows = []
    for label, name, settings, options, best in CASES:
        model = oc.models.load(name, **settings)
        rows.append([label, f"{best:.7g}", *(cost(model, options | run) for run in RUNS.values())])
    table(["problem", "best known", *RUNS], rows)
