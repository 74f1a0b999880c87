"""A discretisation: the mesh, the scheme, and the polynomials on each interval."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cache, cached_property
from math import comb
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import rows_depending, symbols_used
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.discretization.schemes import COLLOCATION_SCHEMES, lagrange_basis, tableau

RADAU_DEGREE = 3  # of order 5, the usual choice


@dataclass(frozen=True, eq=False)
class Grid:
    """A mesh and a scheme. `degrees` to `pinned` are for Radau, and have one array for each phase."""

    mesh: Mesh
    scheme: str
    quadrature: str | None = None
    degrees: tuple[Array, ...] | None = None
    """The collocation points of each interval; three by default."""
    orders: tuple[Array, ...] | None = None
    """The highest degree of a control on each interval; see `control_shapes`. With None, every control is
    free at every collocation point, as in the textbook scheme."""
    moving: tuple[Array, ...] | None = None
    """A mask of the nodes that the solver may move, to find a switch. A solver may also leave them."""
    pinned: tuple[Array, ...] | None = None
    """A mask of the nodes that those must not drag along."""
    clock: tuple[float, ...] = ()
    """For a model with delays: the phases' times and the delays; see `delays.anchored`."""

    @property
    def collocated(self) -> bool:
        return self.scheme in COLLOCATION_SCHEMES

    def degrees_of(self, phase: int) -> Array:
        """The rows that each interval adds to the trajectory."""
        if self.degrees is not None:
            return self.degrees[phase]
        degree = len(tableau(self.scheme, RADAU_DEGREE).matrix) if self.collocated else 1
        return np.full(len(self.mesh.fractions[phase]) - 1, degree)

    def edges(self, phase: int) -> Array:
        """The row at which each interval starts, and then the last row."""
        return np.concatenate([[0], np.cumsum(self.degrees_of(phase))])

    def fractions(self, phase: int, nodes: Array | None = None) -> Array:
        """How far into the phase each row lies, with the mesh's own nodes or with moved ones."""
        nodes = self.mesh.fractions[phase] if nodes is None else nodes
        if not self.collocated:
            return nodes
        degrees, edges = self.degrees_of(phase), self.edges(phase)
        fractions = np.empty(edges[-1] + 1)
        for degree in set(degrees.tolist()):
            k = np.flatnonzero(degrees == degree)[:, None]
            inner = tableau(self.scheme, degree).nodes
            fractions[edges[k] + np.arange(degree + 1)] = nodes[k] + (nodes[k + 1] - nodes[k]) * inner
        fractions[edges] = nodes
        return fractions

    @cached_property
    def key(self) -> Hashable:
        fields: tuple[Any, ...] = self.mesh.fractions, self.degrees, self.orders, self.moving, self.pinned
        return (
            self.scheme,
            self.quadrature,
            self.clock,
            *(f and tuple(a.tobytes() for a in f) for f in fields),
        )


@dataclass(frozen=True, eq=False)
class PathColumn:
    """The path constraints of one phase in one column, and masks over its rows."""

    residual: ca.SX
    equality: Array
    controlled: Array


def path_rows(problem: Problem, phase: int) -> PathColumn:
    def build() -> PathColumn:
        residual, equality, _ = stack(problem.phases[phase].path)
        return PathColumn(residual, equality, rows_depending(residual, problem.u))

    return problem.cached(("path rows", phase), build)


@dataclass(frozen=True, eq=False)
class ControlKinds:
    """Masks over the controls of one phase."""

    pointwise: Array
    """Tied by an equality, like an algebraic variable, so it must be free at every collocation point."""
    linear: Array
    """The Hamiltonian has no curvature in it, so it may switch or follow a singular arc."""
    limited: Array
    """It enters an inequality, from one side of which it may switch to another."""
    bounded: Array
    finite: Array


def control_kinds(problem: Problem, phase: int) -> ControlKinds:
    return problem.cached(("control kinds", phase), lambda: _control_kinds(problem, phase))


def _control_kinds(problem: Problem, phase: int) -> ControlKinds:
    this, u = problem.phases[phase], problem.u
    path = path_rows(problem, phase)
    residual, equality = path.residual, path.equality
    ties = residual[np.flatnonzero(equality).tolist(), :]
    # An equality on the states alone ties whichever controls steer them.
    pointwise = symbols_used(ties, u) | (not rows_depending(ties, u).all())
    pointwise[problem.nu - problem.nz :] = True
    for delay in problem.delays:
        pointwise[problem.controls[delay.name].slice] = True
    slopes = ca.jacobian(ca.vertcat(this.dynamics, this.integrands, residual), u)
    curved = np.array([not ca.jacobian(slopes[:, j], u[j]).is_zero() for j in range(problem.nu)], dtype=bool)
    # On a constraint that moves with the state or the time, a control follows a curve of any shape.
    mixed = rows_depending(residual, ca.vertcat(problem.t, problem.x))
    curved |= pointwise | symbols_used(residual[np.flatnonzero(mixed).tolist(), :], u)
    for _ in range(2 * bool(len(equality))):  # and so do the controls that share a constraint with such a one
        shared = rows_depending(residual, u[np.flatnonzero(curved).tolist(), :])
        curved |= symbols_used(residual[np.flatnonzero(shared).tolist(), :], u)
    lower, upper = this.control_box.at(problem.defaults)
    finite = np.array([values is not None for values in problem.control_values], dtype=bool)
    limited, bounded = symbols_used(residual, u) & ~pointwise, np.isfinite(lower) | np.isfinite(upper)
    return ControlKinds(pointwise, ~curved, limited, bounded, finite)


def control_shapes(problem: Problem, phase: int, degree: int, order: int | None) -> Array:
    """For each control on a Radau interval, the degree of its Bernstein polynomial, or -1 if it has none.

    Bounds on Bernstein coefficients hold between the collocation points too. A linear control gets half
    the state's degree: with as much freedom as the state, it would chatter to profit from the scheme's
    error. A control with -1 is free at each collocation point.
    """
    if order is None:
        return np.full(problem.nu, -1)
    kinds = control_kinds(problem, phase)
    shapes = np.minimum(order, np.where(kinds.linear, max(1, (degree - 1) // 2), degree - 1))
    shapes[kinds.pointwise | (~kinds.bounded & (shapes == degree - 1))] = -1
    shapes[kinds.finite] = 0
    return shapes


@cache
def control_basis(degree: int, shape: int) -> Array:
    """From a control's coefficients (columns) to its values at rows 0 to `degree` of a Radau interval."""
    nodes = tableau("radau", degree).nodes
    if shape < 0:
        return np.vstack([lagrange_basis(nodes[1:], nodes[:1]), np.eye(degree)])
    return np.column_stack([comb(shape, i) * nodes**i * (1 - nodes) ** (shape - i) for i in range(shape + 1)])
