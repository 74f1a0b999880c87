"""The interface between the core and a backend."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, ClassVar, Generic, TypeVar

from ocdsl.compiler.problem import Problem
from ocdsl.compiler.rewrites.normalisation import USER_UNITS, Units
from ocdsl.numerics.discretization.mesh import uniform_mesh
from ocdsl.numerics.discretization.schemes import STEP_SCHEMES, step
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.trace import Part

from .arrays import Array
from .monitor import Monitor

__all__ = [
    "Backend",
    "Candidate",
    "Feedback",
    "Fit",
    "Problem",
    "Request",
    "Status",
    "Trajectory",
    "step",
    "uniform_mesh",
]

Options = TypeVar("Options")
DEFAULT_FEASIBILITY_TOL = 1e-6


class Status(StrEnum):
    """How a solve ended."""

    optimal = "optimal"
    feasible = "feasible"
    infeasible = "infeasible"
    unbounded = "unbounded"
    failed = "failed"


@dataclass(frozen=True)
class NoOptions:
    """The options of a backend that has none."""


@dataclass(frozen=True, eq=False)
class Request(Generic[Options]):
    """What the user asked for, already validated. None leaves the choice to the backend."""

    options: Options
    p: Array
    """The values of all parameters, laid out as `Problem.parameters`."""
    guess: Guess
    monitor: Monitor
    method: str | None = None
    steps: int | None = None
    """For a discrete-time model with a finite horizon, always its stages."""
    scheme: str | None = None
    """For a discrete-time model, always "discrete"."""
    quadrature: str | None = None
    tol: float | None = None
    feasibility_tol: float | None = None
    seed: int = 0
    pure: bool = False
    """Whether to run the published method alone, with no pilot, polish, repair or fallback."""
    units: Units = USER_UNITS
    """How the problem's numbers map to the user's. Only the bundled backends get a normalised problem."""


class Feedback(ABC):
    """A feedback law and a value function. The core checks and shapes the user's arguments."""

    @abstractmethod
    def policy(self, x: Array, t: float) -> Array:
        """The controls (n, nu) at the states (n, nx)."""

    @abstractmethod
    def value(self, x: Array, t: float) -> Array:
        """The cost to go (n,) of the minimised objective; the core applies the user's sign."""

    @abstractmethod
    def to_arrays(self) -> dict[str, Array]:
        """Numeric arrays from which `Backend.load_feedback` rebuilds it without the model."""

    @property
    def domain(self) -> tuple[Array, Array] | None:
        """The box of states on which it is defined, if it has one; the value plot covers it."""
        return None


@dataclass(frozen=True, eq=False)
class Candidate:
    """What a backend claims. The core audits the trajectory before anyone sees a success.

    Costs, bounds and derivatives all refer to `Problem.objective`, which is minimised. Arrays over time
    have one row for each row of the trajectory, its arcs laid end to end.
    """

    status: Status
    message: str
    trajectory: Trajectory | None = None
    """It may be None in a success only if there is `feedback` and the model has no start."""
    cost: float | None = None
    method: str | None = None
    bound: float | None = None
    """A proven lower bound on the discrete problem; never an estimate."""
    feasibility_tol: float | None = None
    """How nearly a tree or a grid meets the constraints. Unless it is pure, the core repairs its path."""
    stats: Mapping[str, Any] = field(default_factory=dict)
    """Numbers, text, lists and arrays, with "iterations" among them. The core adds the times."""
    costate: Array | Callable[[], Array] | None = None
    """Shape (rows, nx). This and the next three may be functions, which are called on first use."""
    hamiltonian: Array | Callable[[], Array] | None = None
    sensitivity: Array | Callable[[], Array] | None = None
    """The derivative of the optimal objective with respect to p."""
    multipliers: Mapping[str, Array] | Callable[[], Mapping[str, Array]] | None = None
    """By a constraint's label, or by a variable's name for its bounds."""
    feedback: Feedback | None = None
    perturb: Callable[[Array], Candidate] | None = None
    """From new values of p to an updated candidate, with no new solve."""
    knots: tuple[float, ...] = ()
    """Times that the plot marks."""
    warm_start: object = None
    """Anything that helps this backend next time; it comes back as `Guess.warm_start`."""
    trace: tuple[Part, ...] = ()
    """What ran in a `perturb`. A solve keeps its record with `Monitor.tracing`."""


@dataclass(frozen=True)
class Fit:
    """How well a backend suits a problem that it accepts. "auto" takes the highest score.

    A general NLP scores 50; a method made for the problem's class more, a last resort less.
    """

    score: float
    reason: str


class Backend(ABC, Generic[Options]):
    """One solution method. Register a subclass under the entry-point group ``ocdsl.backends``.

    Every backend is imported to answer `explain`, so import heavy packages inside `solve`.
    """

    name: ClassVar[str]
    methods: ClassVar[tuple[str, ...]] = ()
    schemes: ClassVar[tuple[str, ...]] = STEP_SCHEMES
    options: ClassVar[type] = NoOptions
    """A dataclass whose fields all have defaults. It raises `ModelError` for a bad value."""
    searches_globally: ClassVar[bool] = False
    """Whether the "global" plan should run it."""
    proves: ClassVar[bool] = False
    """Whether it can prove a nonlinear model's global optimum. Plans run it last, from their best path."""
    polishes: ClassVar[bool] = False
    """Whether it is a local method that improves on any guess."""
    features: ClassVar[frozenset[str]] = frozenset()
    """Those of `Problem.features` that it solves. The core refuses a model with any other."""
    dimensional: ClassVar[tuple[str, ...]] = ()
    """The options that are in the user's units. With one of them given, the problem is not normalised."""

    @abstractmethod
    def refusals(self, problem: Problem, request: Request[Options]) -> list[str]:
        """Why it cannot take the problem, in the user's names; empty if it can. Keep it quick."""

    @abstractmethod
    def solve(self, problem: Problem, request: Request[Options]) -> Candidate:
        """Solve a problem that it did not refuse. A failure is a status, not an exception."""

    def fit(self, problem: Problem) -> Fit:
        return Fit(0, "it accepts the model")

    def shift(self, warm_start: object, stages: int) -> object:
        """A `Candidate.warm_start` for the same problem some stages later. A controller calls it.

        A backend that overrides it is taken to be quick at solving again, and "auto" controllers prefer it
        to a general NLP.
        """
        return warm_start

    def load_feedback(self, arrays: Mapping[str, Array]) -> Feedback:
        """Rebuild what `Feedback.to_arrays` saved. Raise `ValueError` if the arrays are not consistent."""
        raise ValueError(f"the {self.name} backend has no feedback law")
