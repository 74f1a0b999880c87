"""The options of the hjb backend."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from ocdsl.backends.hjb.bellman.workspace import MINIMIZERS
from ocdsl.errors import ModelError, unknown
from ocdsl.numerics.grids.grid import GridOptions

MAX_SAMPLES = 1_000_000


@dataclass(frozen=True)
class HjbOptions(GridOptions):
    """`domain`, `grid` and `periodic` describe the grid; the rest describe the scheme."""

    dt: float | None = None
    """The time step."""
    order: int = 3
    """3 for long steps and a limited cubic interpolant, or 1 for the paper's scheme."""
    minimizer: str = "auto"
    samples: int | None = None
    """How many controls are tried at each node: by "comparison", or as starts for the other minimisers."""
    threads: int | None = None

    @property
    def scheme(self) -> str:
        """The integrator, unless the request names one."""
        return "euler" if self.order == 1 else "rk4"

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.dt is not None and not (isinstance(self.dt, Real) and 0 < self.dt < math.inf):
            raise ModelError(f"dt is the time step: give a positive number, not {self.dt!r}.")
        if self.order not in (1, 3):
            raise ModelError(f"order must be 1 (linear interpolation) or 3 (cubic), not {self.order!r}.")
        if self.minimizer not in ("auto", *MINIMIZERS[1:]):
            raise unknown("minimizer", self.minimizer, ("auto", *MINIMIZERS[1:]))
        for name, least, most in (("samples", 2, MAX_SAMPLES), ("threads", 1, 1024)):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Integral) and least <= int(value) <= most):
                raise ModelError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
