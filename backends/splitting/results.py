"""What goes into the solve of one discrete problem, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.backends.splitting.formulation.stages import Discrete
from ocdsl.monitor import Monitor
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory

from .options import Iteration
from .workspace import COUNTED


@dataclass(frozen=True, eq=False)
class Settings:
    iteration: Iteration
    tol: float
    feasibility: float
    monitor: Monitor
    thorough: bool = True
    """Whether to try every start of the barrier; not so where a coarser mesh has given an answer."""
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(COUNTED, 0))
    """The work done so far, on all meshes."""


@dataclass(frozen=True, eq=False)
class Iterate:
    """The variables of each stage and the multiplier of each row: a warm start."""

    z: Array
    y: Array
    sizes: Array
    curved: bool
    """Whether Newton's method settled on it, so that it is worth carrying to a finer mesh."""


@dataclass(frozen=True, eq=False)
class Result:
    discrete: Discrete
    status: Status
    message: str
    trajectory: Trajectory | None = None
    cost: float | None = None
    bound: float | None = None
    costate: Callable[[], Array] | None = None
    """Of the lifted state."""
    iterate: Iterate | None = None
    stats: dict[str, Any] = field(default_factory=dict)


def trajectory(discrete: Discrete, z: Array) -> Trajectory:
    """The user's variables among those of the stages."""
    source, starts, arcs = discrete.layout.source, discrete.layout.starts, []
    problem = source.problem
    for (lower, upper), first, end in zip(discrete.control_boxes, starts, starts[1:], strict=False):
        x, u = z[first:end, : problem.nx].copy(), z[first:end, source.n : source.n + problem.nu]
        u = np.minimum(np.maximum(u, lower), upper)  # in a success, this clips by no more than rounding
        u[-1] = u[-2]
        arcs.append(Arc(discrete.t[first:end].copy(), x, u))
    return Trajectory(tuple(arcs), z[0, source.statics].copy(), source.scheme, source.quadrature)
