"""The states that some controls give under a step scheme, and the meshes on which they are accurate."""

from dataclasses import dataclass

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.mesh import Mesh, uniform_mesh
from ocdsl.numerics.discretization.rollout import roll_out
from ocdsl.numerics.discretization.schemes import COLLOCATION_SCHEMES
from ocdsl.numerics.discretization.trajectory import Trajectory

_SEARCH_STEPS = (40, 60, 80, 120, 160, 240, 320, 480, 640)
_FINAL_STEPS = (100, 200, 400, 800)
_SEARCH_ERROR, _FINAL_ERROR = 0.1, 1e-3  # enough to rank proposals; a tenth of the referee's limit on drift
_COLLOCATION_STEPS = 40  # with three points each, about as many rows as the first of `_FINAL_STEPS`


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


@dataclass(frozen=True)
class Meshes:
    """The steps of the answer, and the fewer that are enough to tell one proposal from another."""

    scheme: str
    final: int
    search: int


def choose_meshes(
    problem: Problem,
    start: Trajectory,
    p: Array,
    steps: int | None,
    scheme: str | None,
    quadrature: str | None,
) -> Meshes:
    """Complete what the user asked for, by comparing rollouts on coarse and fine meshes."""
    if problem.stages:
        return Meshes("discrete", problem.stages, problem.stages)
    implicit = "radau" if quadrature is None else "implicit_euler"
    chosen = scheme or (implicit if problem.nz else "rk4")
    error = _Probe(problem, start, p, "rk4" if chosen in COLLOCATION_SCHEMES else chosen)
    final = steps or next((n for n in _FINAL_STEPS if error(n, 2 * n) < _FINAL_ERROR), None)
    if final is None:
        if scheme is None and np.isinf(error(_FINAL_STEPS[-1], 2 * _FINAL_STEPS[-1])):
            chosen = implicit  # stiff, or the rollouts run away
        final = 2 * _COLLOCATION_STEPS if chosen in COLLOCATION_SCHEMES else _FINAL_STEPS[-1]
    coarser = (n for n in _SEARCH_STEPS if n < 0.7 * final and error(n, min(final, 2000)) < _SEARCH_ERROR)
    fallback = min(final, _COLLOCATION_STEPS) if chosen in COLLOCATION_SCHEMES else final
    return Meshes(chosen, final, next(coarser, fallback))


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
