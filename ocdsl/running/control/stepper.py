"""How a backend offers a controller a step that is one native call."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Problem, Request


class Stepper(ABC):
    """A workspace, allocated once, that holds a controller's last good plan and moves it on."""

    controls: Array
    """The plan's first control, of shape (nu,). The controller copies it after a step that succeeded."""

    @abstractmethod
    def adopt(self, candidate: Candidate, p: Array) -> None:
        """Take over the plan of a full solve: the first, or one that replaced a step that failed."""

    @abstractmethod
    def step(self, p: Array, stages: int) -> bool:
        """Shift the plan by `stages` intervals, solve for the parameters `p`, and audit the result.

        The measured start is among the parameters, and the controller reuses the array. A constraint on
        the first state alone is not enforced, since no control can change it. True means that the plan is
        finite, optimal, and within the request's `feasibility_tol` of the model's own equations and
        constraints. After False the last good plan is intact, and the controller runs a full solve.
        """

    @abstractmethod
    def candidate(self) -> Candidate:
        """The last good plan, in arrays of its own. It is asked for only if someone reads the plan."""


class OffersSteps(ABC):
    """A base class, beside `Backend`, of a backend that has a `Stepper`."""

    step_rank: ClassVar[int] = 0
    """Of the backends whose steppers take a model, "auto" chooses the highest, which is the quickest."""

    @abstractmethod
    def stepper(self, problem: Problem, request: Request[Any], iterations: int | None) -> Stepper | None:
        """A stepper for a job that the backend accepted, or None if it has none for this one.

        With `iterations`, a step ends after that many linearisations, and then succeeds unless it diverges.
        """
