"""The states that some controls give under a step scheme, and the meshes on which they are accurate."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Request
from ocdsl.compiler.problem import Problem
from ocdsl.nlp.driver import plan_for
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.mesh import Mesh, aligned_steps, uniform_mesh
from ocdsl.numerics.discretization.rollout import roll_out
from ocdsl.numerics.discretization.schemes import COLLOCATION_SCHEMES
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.scaling import Scales
from ocdsl.numerics.initialization.starting import first_guess

_SEARCH_STEPS = (40, 60, 80, 120, 160, 240, 320, 480, 640)
_FINAL_STEPS = (100, 200, 400, 800)
_SEARCH_ERROR, _FINAL_ERROR = 0.1, 1e-3  # enough to rank proposals; a tenth of the referee's limit on drift
_COLLOCATION_STEPS = 40  # with three points each, about as many rows as the first of `_FINAL_STEPS`
_RUNAWAY = 100  # times a state's size; IPOPT's tolerance of 1e-3 in such a scale would hide the whole answer


def runs_away(path: Trajectory, scales: Scales) -> bool:
    """Whether the states outgrow their sizes, as an unstable plant's do under nearly all controls.

    Such a path says nothing about the size of the answer, so it must not start or scale an NLP.
    """
    return not all((np.abs(arc.x) < _RUNAWAY * scales.x).all() for arc in path.arcs)


@dataclass(frozen=True, eq=False)
class Rollout:
    """`roll_out` on one mesh."""

    problem: Problem
    mesh: Mesh
    scheme: str
    quadrature: str | None
    p: Array

    def controls_of(self, other: Trajectory) -> list[Array]:
        """Another trajectory's controls at the middle of each interval."""
        return [
            other.sample(phase, arc.t[0] + (arc.t[-1] - arc.t[0]) * (nodes[1:] + nodes[:-1]) / 2)[1]
            for phase, (arc, nodes) in enumerate(zip(other.arcs, self.mesh.fractions, strict=True))
        ]

    def __call__(self, state: Array, controls: list[Array], w: Array) -> Trajectory:
        times = self.mesh.times(self.problem, w, self.p)
        return roll_out(self.problem, times, state, controls, w, self.p, self.scheme, self.quadrature)


def choose_grids(problem: Problem, request: Request[Any]) -> tuple[Grid, Grid]:
    """A grid that is enough to tell one proposal from another, and the answer's.

    They are those of the casadi backend for the same steps, so that both solve one discrete problem.
    """
    plan = plan_for(replace(request, method=None))[1]
    if problem.stages:
        return (grid := plan.grid(problem, problem.stages)), grid
    scheme, *steps = _choose_steps(problem, request)
    coarse, final = (replace(plan, scheme=scheme).grid(problem, count) for count in steps)
    return coarse, final


def _choose_steps(problem: Problem, request: Request[Any]) -> tuple[str, int, int]:
    """Complete what the user asked for, by comparing rollouts on coarse and fine meshes."""
    implicit = "radau" if request.quadrature is None else "implicit_euler"
    scheme = request.scheme or (implicit if problem.nz else "rk4")
    start = first_guess(problem, request.guess, request.p)
    error = _Probe(problem, start, request.p, "rk4" if scheme in COLLOCATION_SCHEMES else scheme)

    def ladder(counts: tuple[int, ...]) -> Iterator[int]:
        """With a node at each breakpoint of the data. A stop ends it, since long rollouts take time."""
        aligned = (aligned_steps(problem, n, request.p) for n in counts)
        return (count for count in dict.fromkeys(aligned) if not request.monitor.stop)

    final = request.steps or next((n for n in ladder(_FINAL_STEPS) if error(n, 2 * n) < _FINAL_ERROR), None)
    if final is None:
        if request.scheme is None and any(np.isinf(error(n, 2 * n)) for n in ladder(_FINAL_STEPS[-1:])):
            scheme = implicit  # stiff, or the rollouts run away
        final = 2 * _COLLOCATION_STEPS if scheme in COLLOCATION_SCHEMES else _FINAL_STEPS[-1]
        final = aligned_steps(problem, final, request.p)
    coarser = (
        n
        for n in ladder(_SEARCH_STEPS)
        if n < 0.7 * final and error(n, min(final, max(2000, 2 * n))) < _SEARCH_ERROR
    )
    fewest = aligned_steps(problem, _COLLOCATION_STEPS, request.p) if scheme in COLLOCATION_SCHEMES else final
    return scheme, next(coarser, min(final, fewest)), final


class _Probe:
    """Rollouts of a few constant controls: the guess's mean, and points between it and the bounds."""

    def __init__(self, problem: Problem, start: Trajectory, p: Array, scheme: str) -> None:
        self.problem, self.start, self.p, self.scheme = problem, start, p, scheme
        self._paths: dict[int, list[Trajectory]] = {}

    def paths(self, steps: int) -> list[Trajectory]:
        if steps not in self._paths:
            problem, start = self.problem, self.start
            mesh, controls = uniform_mesh(problem, steps), []
            for phase, arc, nodes in zip(problem.phases, start.arcs, mesh.fractions, strict=True):
                mean, box = arc.u.mean(axis=0), np.array(phase.control_box.at(self.p))
                levels = [mean, *np.where(np.isfinite(box), (mean + box) / 2, mean)]
                controls.append([np.tile(level, (len(nodes) - 1, 1)) for level in levels])
            rollout = Rollout(problem, mesh, self.scheme, None, self.p)
            self._paths[steps] = [
                rollout(start.arcs[0].x[0], list(u), start.w) for u in zip(*controls, strict=True)
            ]
        return self._paths[steps]

    @np.errstate(all="ignore")  # a coarse rollout may overflow, which counts as an infinite gap
    def __call__(self, coarse: int, fine: int) -> float:
        """The largest gap between two meshes, relative to each state's size, where the finer stays finite."""
        gaps = []
        for rough, exact in zip(self.paths(coarse), self.paths(fine), strict=True):
            sizes = np.abs(np.vstack([arc.x for arc in exact.arcs])).max(axis=0)
            if (sizes < 1e30).all():
                for phase, arc in enumerate(rough.arcs):
                    gap = np.abs(arc.x - exact.sample(phase, arc.t)[0]) / (sizes + 1e-9 * sizes.max() + 1e-99)
                    gaps.append(np.nan_to_num(gap, nan=np.inf).max())
        return float(max(gaps, default=np.inf))
