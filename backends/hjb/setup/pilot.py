"""Local solves by IPOPT, around the grid: a pilot before it, and a polish after it.

Nothing but a pilot tells how far an unbounded control goes, or which of an unstable system's states are
worth a node. No table is taken from it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Request, Status
from ocdsl.backends.hjb.options import HjbOptions
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Problem
from ocdsl.nlp import driver
from ocdsl.nlp.outcome import Settings
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.guess import Guess
from ocdsl.numerics.initialization.starting import first_guess

SOLVED = Status.optimal, Status.feasible
_DECAYS = 8.0  # an infinite horizon is cut off after this many time constants of its discount
_MOST_STAGES = 1000  # of a horizon that is cut off; sizes are known by then
_ROUGH = 1e-3  # the tolerance of a pilot that cannot become the answer
_PILOT_SHARE = 0.3  # of the time that is left; the grid needs most of it


@dataclass(frozen=True, eq=False)
class Pilot:
    """A good path in the grid's coordinates, which sizes the domain and the sampled controls."""

    t: Array
    x: Array
    u: Array
    w: Array
    cost: float
    end: float
    """The time up to which the cost is counted."""


class LocalSolver:
    """The local solves of one request. Under `pure` there are none."""

    def __init__(self, model: Problem, request: Request[HjbOptions]) -> None:
        self.model, self.request = model, request

    @cached_property
    def relaxed(self) -> Problem | None:
        """The model with its finite sets relaxed and an infinite horizon cut off, if an NLP takes that."""
        model, request = self.model, self.request
        if request.pure or structure(model).dynamics_jumps:
            return None
        span = _DECAYS / model.discount_rate(request.p) if model.infinite else 0.0
        span = min(math.ceil(max(span, _DECAYS)), _MOST_STAGES) if span and model.discrete else span
        relaxed = model
        if model.infinite or structure(model).finite_controls:
            relaxed = model.cached(("hjb pilot", span), lambda: _relaxed(model, span))
        return None if driver.refusals(relaxed, request, None) else relaxed

    @property
    def polishes(self) -> bool:
        """Whether a local solve is an answer to the model itself."""
        return self.relaxed is self.model

    @cached_property
    def pilot(self) -> Candidate | None:
        """A local optimum from the user's guess, or why there is none. It is solved on first use."""
        relaxed, guess = self.relaxed, self.request.guess
        if relaxed is None or self.request.monitor.stop:
            return None
        if self.model.infinite:
            guess = replace(guess, trajectory=None)
        changes = {"the horizon is cut off": self.model.infinite}
        changes["finite sets are relaxed"] = structure(self.model).finite_controls
        note = ", and ".join(change for change, made in changes.items() if made)
        return self._solve("IPOPT pilot", note, replace(guess, problem=relaxed), _PILOT_SHARE)

    @property
    def known_pilot(self) -> Candidate | None:
        """The pilot, if it has run."""
        return vars(self).get("pilot")

    def reference(self) -> Trajectory:
        """The pilot's path, or failing that, the guess."""
        if not self.model.infinite and self.pilot and self.pilot.status in SOLVED and self.pilot.trajectory:
            return self.pilot.trajectory
        return first_guess(self.model, self.request.guess, self.request.p)

    def polish(self, closed_loop: Trajectory) -> Candidate:
        return self._solve("IPOPT polish", "from the closed loop", Guess(self.model, {}, closed_loop), 1.0)

    def _solve(self, name: str, note: str, guess: Guess, share: float) -> Candidate:
        problem, request = guess.problem, self.request
        steps, scheme = problem.stages or request.steps, request.scheme
        if steps and not scheme:  # the user's steps make one discrete problem for the grid and for IPOPT
            scheme = request.options.scheme
        tol = None if self.polishes or steps else _ROUGH
        with request.monitor.tracing(name, note) as part:
            monitor = request.monitor.share(share)
            local = replace(
                request, guess=guess, monitor=monitor, method=None, steps=steps, scheme=scheme, tol=tol
            )
            found = driver.solve(problem, local, Settings())
            part.iterations = found.stats.get("iterations", 0)
            part.cost = math.nan if found.cost is None else found.cost
        return found


def _relaxed(problem: Problem, span: float) -> Problem:
    phases = []
    for phase in problem.phases:
        lower, upper = ca.SX(phase.control_box.lower), ca.SX(phase.control_box.upper)
        for j, values in enumerate(problem.control_values):
            if values is not None:
                lower[j], upper[j] = ca.fmax(lower[j], values[0]), ca.fmin(upper[j], values[-1])
        box = replace(phase.control_box, lower=lower, upper=upper)
        phases.append(replace(phase, control_box=box, duration=ca.SX(span) if span else phase.duration))
    if problem.infinite:
        problem = replace(problem, infinite=False, stages=int(span) if problem.discrete else None)
    return replace(problem, phases=tuple(phases), control_values=(None,) * problem.nu, _cache={})
