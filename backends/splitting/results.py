"""What goes into the solve of one discrete problem, and what comes out."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.backends.splitting.formulation.stages import Discrete, Layout
from ocdsl.compiler.rewrites.normalisation import USER_UNITS, Units
from ocdsl.monitor import Monitor
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.trace import Part

from .options import Iteration
from .workspace import COUNTED

_ALGORITHMS = {"newton_steps": "semismooth Newton", "barrier_steps": "interior point"}


@dataclass(frozen=True, eq=False)
class Settings:
    iteration: Iteration
    tol: float
    feasibility: float
    monitor: Monitor
    pure: bool = False
    """Whether no algorithm but the projections may run, even to diagnose a failure."""
    units: Units = USER_UNITS
    """For the figures in messages."""
    thorough: bool = True
    """Whether to try every start of the barrier; not so where a coarser mesh has given an answer."""
    counts: dict[str, int] = field(default_factory=lambda: dict.fromkeys(COUNTED, 0))
    """The work done so far, on all meshes."""
    parts: dict[str, Part] = field(default_factory=dict)
    """The same for the trace. The algorithms take turns, and each one's turns add up in one part."""

    def record(self, kind: str, steps: int, since: float, cost: float = math.nan, note: str = "") -> None:
        """Count steps of one of the kinds in `counts`, which began at these solving seconds."""
        name = _ALGORITHMS.get(kind) or self.iteration.name
        if name not in self.parts:
            self.parts[name] = Part(name)
            self.monitor.trace.append(self.parts[name])
        part = self.parts[name]
        part.seconds += max(0.0, self.monitor.solving_seconds - since)
        part.iterations, part.cost, part.note = part.iterations + steps, cost, note or part.note
        self.counts[kind] += steps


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


def trajectory(mesh: Layout, t: Array, z: Array, boxes: list[tuple[Array, Array]]) -> Trajectory:
    """The user's variables among those of the stages, with the controls in each phase's box."""
    source, starts, arcs = mesh.source, mesh.starts, []
    problem = source.problem
    for (lower, upper), first, end in zip(boxes, starts, starts[1:], strict=False):
        x, u = z[first:end, : problem.nx].copy(), z[first:end, source.n : source.n + problem.nu]
        u = np.minimum(np.maximum(u, lower), upper)  # in a success, this clips by no more than rounding
        u[-1] = u[-2]
        arcs.append(Arc(t[first:end].copy(), x, u))
    return Trajectory(tuple(arcs), z[0, source.statics].copy(), source.scheme, source.quadrature)
