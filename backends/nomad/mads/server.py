"""The program in which NOMAD runs. `mads` starts it, and they exchange one line of JSON at a time.

It reads the settings, then writes each block of trial points and reads their outputs. Its last line is
"done". It imports nothing of ocdsl, so that it starts in a few hundredths of a second.
"""

import json
import os
import sys
import threading
from typing import Any


def serve() -> None:
    channel = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever NOMAD prints stays out of the channel

    served = threading.Event()

    def send(message: object) -> None:
        channel.write(json.dumps(message) + "\n")
        channel.flush()

    def blackbox(block: Any) -> list[int]:
        points = [block.get_x(k) for k in range(block.size())]
        try:
            send([[point.get_coord(i) for i in range(point.size())] for point in points])
            outputs = json.loads(sys.stdin.readline())
        except (OSError, ValueError):
            os._exit(0)  # the parent has gone, and NOMAD would swallow an exception
        for point, (objective, violation) in zip(points, outputs, strict=True):
            point.setBBO(f"{objective!r} {violation!r}".encode())
        served.set()
        return [1] * len(points)

    settings = json.loads(sys.stdin.readline())
    sys.path[:] = settings["path"]
    import PyNomad

    PyNomad.optimize(blackbox, settings["start"], [], [], settings["parameters"])
    if not served.is_set():  # when NOMAD rejects its settings, it prints why and returns as usual
        sys.exit(1)
    send("done")


if __name__ == "__main__":
    serve()
