"""The memory of one long hybrid search, NOMAD's process included, as its evaluations go by."""

from __future__ import annotations

from typing import Any
from unittest import mock

import psutil
from common import table

import ocdsl as oc
from ocdsl.monitor import Monitor

BUDGET = 3000


def main() -> None:
    process, update, seen = psutil.Process(), Monitor.update, dict[int, float]()

    def watch(monitor: Monitor, done: float | None = None, *rest: Any, **named: Any) -> None:
        if done:
            family = [process, *process.children()]
            part = -(-int(done) // (BUDGET // 6)) * (BUDGET // 6)
            seen[part] = max(seen.get(part, 0.0), sum(one.memory_info().rss for one in family) / 2**20)
        update(monitor, done, *rest, **named)

    with mock.patch.object(Monitor, "update", watch):
        oc.models.load("oscillator").solve("nomad", steps=60, budget=BUDGET, workers=1)
    table(["Evaluations", "Most memory, MB"], [[done, f"{size:.1f}"] for done, size in seen.items()])


if __name__ == "__main__":
    main()
