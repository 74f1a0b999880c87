"""The options of the nomad backend."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from ocdsl.errors import ModelError


@dataclass(frozen=True)
class NomadOptions:
    """The options of the nomad backend."""

    knots: Sequence[float] = ()
    """More times at which NOMAD moves the whole state, besides those that the jumps read."""
    budget: int | None = None
    """How many of NOMAD's proposals are evaluated. By default it grows with their number of variables."""
    workers: int | None = None
    """The processes that solve a poll's segments. By default they start only if the search is long."""

    def __post_init__(self) -> None:
        for name in ("budget", "workers"):
            value = getattr(self, name)
            if value is not None and (
                isinstance(value, bool) or not isinstance(value, Integral) or value < 1
            ):
                raise ModelError(f"{name} must be a whole number of at least 1, not {value!r}.")
        try:
            times = np.array(() if self.knots is None else self.knots, dtype=float, ndmin=1)
        except (TypeError, ValueError):
            times = np.array([np.nan])
        if times.ndim != 1 or not np.isfinite(times).all():
            raise ModelError(f"knots must be a list of finite times, such as [0.5], not {self.knots!r}.")
        object.__setattr__(self, "knots", tuple(times.tolist()))
