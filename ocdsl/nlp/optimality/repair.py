"""Moving a path that nearly meets its constraints onto them, on its own mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Status
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Problem
from ocdsl.nlp.outcome import Settings
from ocdsl.nlp.runner import Runner, Work
from ocdsl.nlp.transcription.epigraph import epigraph
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.nlp.transcription.transcription import Transcription
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales

RADII = (0.02, 0.2)
"""The parts of their ranges by which the controls may move. The path stays the method's own."""
_ITERATIONS = 60  # a start this near converges in about 15


@dataclass(frozen=True, eq=False)
class _Neighbourhood:
    """Bounds that keep the controls and the static unknowns near those of a path."""

    path: Trajectory
    radius: Scales
    kept: Array

    def bounds(self, nlp: Transcription, p: Array) -> tuple[Array, Array]:
        lower, upper = nlp.bounds(p)
        places = [(nlp.statics[: len(self.path.w)], self.path.w, self.radius.w)]
        arcs = zip(nlp.controls, self.path.arcs, strict=True)
        places += [(index[:, self.kept], arc.u[:-1], self.radius.u) for index, arc in arcs]
        for index, values, radius in places:
            box = lower[index], upper[index]
            lower[index], upper[index] = np.clip(values - radius, *box), np.clip(values + radius, *box)
        return lower, upper


def repair(problem: Problem, path: Trajectory, motion: Scales, p: Array, settings: Settings) -> Candidate:
    """The best path within a small box around a stepped one. Controls from finite sets stay as they are."""
    mesh = Mesh(tuple((arc.t - arc.t[0]) / (arc.t[-1] - arc.t[0]) for arc in path.arcs))
    grid, runner = Grid(mesh, path.scheme, path.quadrature), Runner(problem, p, settings, Work())
    kept, finite = epigraph(problem, p, path.scheme, path.quadrature).kept, structure(problem).finite_controls
    for radius in RADII:
        near: Any = _Neighbourhood(path, Scales(motion.x, radius * motion.u, radius * motion.w), kept)
        solved = runner.run(
            grid,
            path,
            motion,
            pinned=finite,
            within=near,
            near=True,
            max_iterations=_ITERATIONS,
        )
        if solved.success or runner.stop:
            break
    status = Status.feasible if solved.success else Status.failed
    message = f"each control moved by at most {radius:.0%} of its range"
    return Candidate(status, message, solved.trajectory, stats={"iterations": runner.work.iterations})
