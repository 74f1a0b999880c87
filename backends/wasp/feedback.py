"""Feedback laws that change from stage to stage, and the local one of the trajectory method."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Feedback
from ocdsl.errors import ModelError


class StagewiseFeedback(Feedback):
    """The policy holds over each interval, and the value is joined linearly in time."""

    times: Array

    @abstractmethod
    def stage_policy(self, x: Array, stage: int) -> Array: ...

    @abstractmethod
    def stage_value(self, x: Array, node: int) -> Array: ...

    def _locate(self, t: float) -> tuple[int, float]:
        times = self.times
        if not -1e-6 <= (t - times[0]) / (times[-1] - times[0]) <= 1 + 1e-6:
            span = f"from t = {times[0]:.6g} to {times[-1]:.6g}"
            raise ModelError(f"The feedback is known {span}, not at t = {t:.6g}.")
        nudge = 1e-9 * (times[-1] - times[0])  # a node that was rounded down still starts its interval
        stage = int(np.clip(np.searchsorted(times, t + nudge, "right") - 1, 0, len(times) - 2))
        return stage, (t - times[stage]) / (times[stage + 1] - times[stage])

    def policy(self, x: Array, t: float) -> Array:
        return self.stage_policy(x, self._locate(t)[0])

    def value(self, x: Array, t: float) -> Array:
        stage, share = self._locate(t)
        if not 1e-9 < share < 1 - 1e-9:
            return self.stage_value(x, stage + int(share > 0.5))
        return (1 - share) * self.stage_value(x, stage) + share * self.stage_value(x, stage + 1)


def checked(arrays: Mapping[str, Array], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    """The saved arrays of these names, as floats. Raises `ValueError` unless they have these shapes."""
    for name, shape in shapes.items():
        if name not in arrays or np.shape(arrays[name]) != shape or not shape[0]:
            raise ValueError(f"the feedback law's {name!r} is missing or has the wrong shape")
    found = {name: np.array(arrays[name], dtype=float, order="C") for name in shapes}
    if "times" in found and not np.all(np.diff(found["times"]) > 0):
        raise ValueError("the feedback law's times do not rise")
    return found


class LocalFeedback(StagewiseFeedback):
    """``u + gains (x - path)`` within the bounds, and a value that is quadratic around the path."""

    def __init__(self, times: Array, build: Callable[[], dict[str, Array]]) -> None:
        self.times, self._build = times, build

    @cached_property
    def _arrays(self) -> dict[str, Array]:
        return self._build()

    def stage_policy(self, x: Array, stage: int) -> Array:
        a = self._arrays
        return np.clip(a["controls"][stage] + (x - a["states"][stage]) @ a["gains"][stage].T, *a["bounds"])

    def stage_value(self, x: Array, node: int) -> Array:
        a = self._arrays
        gap = x - a["states"][node]
        return (
            a["values"][node] + gap @ a["slopes"][node] + 0.5 * np.sum(gap @ a["bends"][node] * gap, axis=1)
        )

    def to_arrays(self) -> dict[str, Array]:
        return dict(self._arrays)

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Array]) -> LocalFeedback:
        steps, m, n = np.shape(arrays["gains"])
        shapes: dict[str, tuple[int, ...]] = {
            "gains": (steps, m, n),
            "controls": (steps, m),
            "bounds": (2, m),
        }
        shapes |= {"states": (steps + 1, n), "slopes": (steps + 1, n), "bends": (steps + 1, n, n)}
        found = checked(arrays, shapes | {"times": (steps + 1,), "values": (steps + 1,)})
        return cls(found["times"], lambda: found)
