"""The discrete problem that the user asked for, and the coarse grids on which its solve begins."""

from dataclasses import dataclass

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.mesh import Mesh, breakpoints, default_mesh, uniform_mesh

from .adaptivity.remeshing import first_mesh, radau_grid
from .runner import Solved
from .transcription.grid import Grid

COARSE_STEPS = (12, 30, 80)  # by level; most smooth problems converge on the first
LONG_MESH = 300  # beyond this many steps, a coarse solve first saves more iterations than it costs


@dataclass(frozen=True)
class MeshPlan:
    """The discrete problem that is wanted. With no `steps`, the mesh is refined until `tol` is met."""

    scheme: str
    quadrature: str | None
    steps: int | None
    tol: float | None
    seed: int
    delayed: bool = False
    """Whether the model has delays, with which the mesh must repeat."""
    fewest: int = 0
    """The intervals of a phase that a first Radau grid needs to follow the oscillations."""

    @property
    def refines(self) -> bool:
        """Whether the widths and the degrees of a Radau grid are ours to choose."""
        return self.steps is None and self.scheme == "radau" and not self.delayed

    def grid(self, problem: Problem, steps: int) -> Grid:
        return self._on(uniform_mesh(problem, steps))

    def _on(self, mesh: Mesh) -> Grid:
        return radau_grid(mesh, 3, 2) if self.scheme == "radau" else Grid(mesh, self.scheme, self.quadrature)

    def reached(self, solved: Solved) -> bool:
        """Whether a solve was on the user's mesh, if there is one, and not on a coarser one."""
        return self.steps is None or len(solved.trajectory.arcs[0].edge_rows) > self.steps

    def first_grid(self, problem: Problem, level: int, p: Array) -> Grid:
        """Where to start; a higher level is finer, for when the last was too coarse to be solved."""
        steps = COARSE_STEPS[min(level, len(COARSE_STEPS) - 1)]
        breaks = max(map(len, breakpoints(problem, p)))
        if self.refines:
            fewest = max(4, steps // len(problem.phases), self.fewest * (2 + level) // 2)
            degree = 2 if breaks > LONG_MESH and level == 0 else 4  # the data have made the intervals short
            return radau_grid(first_mesh(problem, fewest, p), degree, degree - 1)
        if self.steps is None:
            mesh = default_mesh(problem, max(10 * (steps // 3), 5 * self.fewest), p)
            return self._on(mesh)
        coarse = level == 0 and self.steps > LONG_MESH and not (problem.discrete or breaks > 60)
        return self.grid(problem, min(self.steps, max(60, 5 * self.fewest)) if coarse else self.steps)
