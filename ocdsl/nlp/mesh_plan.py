"""The discrete problem that the user asked for, and the coarse grids on which its solve begins."""

from dataclasses import dataclass

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.mesh import uniform_mesh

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

    @property
    def refines(self) -> bool:
        """Whether the widths and the degrees of a Radau grid are ours to choose."""
        return self.steps is None and self.scheme == "radau"

    def grid(self, problem: Problem, steps: int) -> Grid:
        mesh = uniform_mesh(problem, steps)
        return radau_grid(mesh, 3, 2) if self.scheme == "radau" else Grid(mesh, self.scheme, self.quadrature)

    def reached(self, solved: Solved) -> bool:
        """Whether a solve was on the user's mesh, if there is one, and not on a coarser one."""
        return self.steps is None or len(solved.trajectory.arcs[0].edge_rows) > self.steps

    def first_grid(self, problem: Problem, level: int, p: Array) -> Grid:
        """Where to start; a higher level is finer, for when the last was too coarse to be solved."""
        steps = COARSE_STEPS[min(level, len(COARSE_STEPS) - 1)]
        if self.refines:
            return radau_grid(first_mesh(problem, max(4, steps // len(problem.phases)), p), 4, 3)
        if self.steps is None:
            return self.grid(problem, 10 * (steps // 3))
        coarse = level == 0 and self.steps > LONG_MESH and not problem.discrete
        return self.grid(problem, 60 if coarse else self.steps)
