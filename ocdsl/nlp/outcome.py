"""What passes between the outer logic and a solve on one fixed grid."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ocdsl.arrays import Array
from ocdsl.backend import DEFAULT_FEASIBILITY_TOL, Status
from ocdsl.monitor import Monitor
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales


@dataclass(frozen=True, eq=False)
class Settings:
    """How to run one solve."""

    scales: Scales | None = None
    """The typical sizes of the variables; with None, nothing is scaled."""
    tol: float = 1e-9
    feasibility_tol: float = DEFAULT_FEASIBILITY_TOL
    max_iterations: int = 1000
    patience: float = math.inf
    """IPOPT gives up after so many iterations in a row that are far from meeting the constraints."""
    near: bool = False
    """Whether the start is close to the solution, so that the barrier can start small."""
    barrier: float | None = None
    """The first barrier parameter, for a start that is neither near nor far."""
    adaptive: bool = False
    """Whether IPOPT chooses the barrier afresh at each step, which suits a start that is far away."""
    predictor_corrector: bool = False
    """Whether an adaptive solve takes Mehrotra's steps, which are fewer, unless its start is wildly off."""
    damping: float = 0.0
    """Curvature that IPOPT's first steps are given in every unknown, so that they stay near the start. It
    fades with each iteration, and has no effect on which points are solutions."""
    gauss_newton: bool = False
    """Whether IPOPT first takes Gauss-Newton steps to the constraints: far from them, their multipliers and
    so their curvature mean little."""
    trust_radius: float = math.inf
    """The longest first step of a scaled unknown y, as a multiple of 1 + |y|. Later ones may be longer."""
    warm_start: object = None
    """From an earlier `Outcome`. A solver uses it only if it is its own and fits."""
    monitor: Monitor = field(default_factory=Monitor)
    solver: str = "ipopt"
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    single_shooting: bool = False
    pure: bool = False
    """Whether there is to be one start and one solver, with no second try."""
    pinned: tuple[Array, ...] | None = None
    """For each phase, (intervals, nu) values to hold the controls at, or NaN where they are free."""
    delegate: Callable[..., Any] | None = None
    """(transcription, scaled, start, settings) -> `Result`, in place of `solver`, for pyomo."""


@dataclass(frozen=True, eq=False)
class Duals:
    """The multipliers of a solution, on the rows of its trajectory, as `Candidate` takes them."""

    costate: Array
    hamiltonian: Array
    multipliers: Mapping[str, Array]
    sensitivity: Array


@dataclass(frozen=True, eq=False)
class ControlFacts:
    """What the NLP knows about each control (columns) on each interval, for mesh refinement."""

    curvature: Array
    """The Lagrangian's second derivative; zero where the solver gave no multipliers."""
    straddles: Array
    """Whether a bound holds it at an end of the interval, but not throughout."""
    saturated: Array
    """Whether a bound holds it throughout."""
    slope: Array
    """The Lagrangian's derivative, with one row for each row of the trajectory; for saturated controls."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """How one solve ended. `trajectory` is the last or best point, whatever the status."""

    status: Status
    message: str
    trajectory: Trajectory
    objective: float
    iterations: int
    duals: Callable[[], Duals] | None = None
    warm_start: object = None
    spread: float = 1.0
    """How much the objective changes when the unknowns change by their sizes."""
    controls: Callable[[], list[ControlFacts]] | None = None
    """For each phase of a Radau solution."""
    saddle: bool = False
    unknowns: Array | None = None
    """The vector z at which the solve ended."""

    @property
    def success(self) -> bool:
        return self.status in (Status.optimal, Status.feasible)
