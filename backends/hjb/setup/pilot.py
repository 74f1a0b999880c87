"""A rough local optimum, which tells how large the states and the controls of a good path are.

Nothing else tells how far an unbounded control goes, or which of an unstable system's states are worth a
node. The pilot only sizes the grid and checks the result: no table or control is taken from it.
"""

import itertools
import math
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Request
from ocdsl.backends.hjb.options import HjbOptions
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Problem
from ocdsl.nlp.adaptivity.remeshing import radau_grid
from ocdsl.nlp.driver import refusals
from ocdsl.nlp.outcome import Settings
from ocdsl.nlp.runner import Runner, Work
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.mesh import Mesh, uniform_mesh
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import estimate_scales
from ocdsl.numerics.initialization.starting import defined, first_guess, other_guesses
from ocdsl.results.verification.referee import referee

_STEPS, _MOST_STAGES, _MOST_ITERATIONS = 24, 1000, 80  # these keep it to a fraction of a second
_DECAYS = 8.0  # an infinite horizon is cut off after this many time constants of its discount


@dataclass(frozen=True, eq=False)
class Pilot:
    """A path of the problem with its finite sets relaxed, and its horizon cut off if that is infinite."""

    problem: Problem
    trajectory: Trajectory
    cost: float
    times: Array
    x: Array
    u: Array
    """The rows that matter. A path that is cut off spends all that it has just before the end."""
    faithful: bool
    """Whether its controls are ones that the model allows."""

    def replayed_cost(self, p: Array) -> float:
        """The cost if an accurate integrator bears it out, or else infinity."""
        cost = self.problem.sign * referee(self.problem, self.trajectory, p, 1e-3).cost
        return cost if self.faithful and abs(cost - self.cost) <= 0.01 * abs(cost) else math.inf


def run_pilot(problem: Problem, request: Request[HjbOptions]) -> Pilot | None:
    """None if the model does not suit an NLP, or two short solves find nothing."""
    p = request.p
    span = _DECAYS / problem.discount_rate(p) if problem.infinite else 0.0
    span = min(math.ceil(max(span, _DECAYS)), _MOST_STAGES) if span and problem.discrete else span
    smooth = problem.cached(("hjb pilot", span), lambda: _relaxed(problem, span))
    if (smooth.stages or 0) > _MOST_STAGES or structure(problem).dynamics_jumps or not problem.nu:
        return None
    if refusals(smooth, request, None):
        return None
    grid = _grid(smooth, graded=problem.infinite)
    start = first_guess(smooth, replace(request.guess, problem=smooth, trajectory=None), p)
    scales = estimate_scales(smooth, start, p)
    runner = Runner(smooth, p, Settings(tol=1e-7, monitor=request.monitor.share(0.2)), Work())
    # A symmetric start is often a saddle, so the second one is bent.
    for guess in itertools.chain([start], itertools.islice(other_guesses(smooth, start, scales, p), 1, 2)):
        if runner.stop:
            break
        guess = defined(smooth, guess, scales, p)
        solved = runner.run(grid, guess, scales, adaptive=True, max_iterations=_MOST_ITERATIONS)
        if solved.converged and not solved.outcome.saddle:
            (arc,) = solved.trajectory.arcs
            kept = arc.t <= (0.5 * span or math.inf)
            times = arc.t[arc.edge_rows][kept[arc.edge_rows]]
            faithful = not (structure(problem).finite_controls or (problem.discrete and problem.infinite))
            return Pilot(smooth, solved.trajectory, solved.cost, times, arc.x[kept], arc.u[kept], faithful)
    return None


def _relaxed(problem: Problem, span: float) -> Problem:
    (phase,) = problem.phases
    lower, upper = ca.SX(phase.control_box.lower), ca.SX(phase.control_box.upper)
    for j, values in enumerate(problem.control_values):
        if values is not None:
            lower[j], upper[j] = ca.fmax(lower[j], values[0]), ca.fmin(upper[j], values[-1])
    phase = replace(phase, control_box=replace(phase.control_box, lower=lower, upper=upper))
    if problem.infinite:
        phase = replace(phase, duration=ca.SX(span))
        problem = replace(problem, infinite=False, stages=int(span) if problem.discrete else None)
    return replace(problem, phases=(phase,), control_values=(None,) * problem.nu, _cache={})


def _grid(problem: Problem, graded: bool) -> Grid:
    if problem.discrete:
        return Grid(uniform_mesh(problem, _STEPS), "discrete")
    # The transient may take any part of the time that a discount leaves.
    fractions = np.append(0.0, np.geomspace(1e-6, 1, 32))
    return radau_grid(Mesh((fractions,)) if graded else uniform_mesh(problem, _STEPS), 3, 2)
