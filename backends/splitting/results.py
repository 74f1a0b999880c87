"""What goes into the solve of one discrete problem, and what comes out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.monitor import Monitor
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.numerics.native.jit import reordered

from .options import Iteration
from .stages import Discrete
from .state import COUNTED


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
        x, u = np.empty((end - first, problem.nx)), np.empty((end - first, problem.nu))
        _split(z[first:end], source.n, lower, upper, x, u)
        arcs.append(Arc(discrete.t[first:end].copy(), x, u))
    return Trajectory(tuple(arcs), z[0, source.statics].copy(), source.scheme, source.quadrature)


@reordered.allocating_kernel
def _split(z: Array, n: int, lower: Array, upper: Array, x: Array, u: Array) -> None:
    """In a success, the controls are clipped by no more than rounding."""
    for k in range(len(z)):
        for i in range(x.shape[1]):
            x[k, i] = z[k, i]
        for j in range(u.shape[1]):
            u[k, j] = min(max(z[min(k, len(z) - 2), n + j], lower[j]), upper[j])
