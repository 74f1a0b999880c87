"""What a rewrite leaves: the problem for the grid, and the maps between that and the model."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.hjb.setup.pilot import Pilot
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.mesh import nearest
from ocdsl.numerics.discretization.schemes import step
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.numerics.native.rows import RowFunction


@dataclass(frozen=True)
class Change:
    """One difference between the model and what the grid solves."""

    reason: str
    """Why the model as written does not suit a grid, for a refusal."""
    note: str
    """What the grid does instead, for the trace."""
    exact: bool = True
    """Whether the optimum stays the same. If not, only a polish solves the model."""


@dataclass(frozen=True, eq=False)
class Reformulation:
    """The grid's states are the model's, and then some hidden ones. Its controls are some of the model's."""

    model: Problem
    problem: Problem
    changes: tuple[Change, ...]
    controls: ca.SX
    """The model's controls, of t, the model's and the hidden states, the grid's controls, and p."""
    kept: Array
    """A mask of the model's controls that the grid chooses."""
    statics: ca.SX
    """The model's static unknowns, of the hidden states, the grid's free horizon, and p."""
    edges: Array
    """For each of the model's states, NaN, or the edge if its axis is the log of the distance from that."""
    domain: dict[str, tuple[float, float]]
    """By label, the sides of axes that have no others."""

    @classmethod
    def none(cls, model: Problem) -> "Reformulation":
        kept, edges = np.ones(model.nu, dtype=bool), np.full(model.nx, np.nan)
        return cls(model, model, (), model.u, kept, model.w, edges, {})

    @property
    def exact(self) -> bool:
        return all(change.exact for change in self.changes)

    @property
    def logarithmic(self) -> bool:
        return not np.isnan(self.edges).all()

    def project(self, trajectory: Trajectory, cost: float, p: Array) -> Pilot:
        """A path of the model in the grid's coordinates, which must not be logarithmic."""
        model, problem = self.model, self.problem
        t, x, u = (np.concatenate([getattr(arc, name) for arc in trajectory.arcs]) for name in "txu")
        u, count = u[:, self.kept], problem.nx - model.nx
        unknowns = ca.vertcat(problem.x[model.nx :, 0], problem.w) if count else problem.w
        own = np.array(ca.evalf(ca.jacobian(self.statics, unknowns))).reshape(model.nw, unknowns.numel())
        hidden, w = np.split(trajectory.w @ own, [count])
        x = np.hstack([x, np.tile(hidden, (len(t), 1))])
        if count:  # an integral starts at zero, and its rate does not read it
            rates = RowFunction(problem.stage_function(problem.phases[0].dynamics))(t[:, None], x, u, w, p)[0]
            rates = np.nan_to_num(rates - problem.discrete * x)[:, model.nx :]
            means = rates[:-1] if problem.discrete else (rates[:-1] + rates[1:]) / 2
            x[1:, model.nx :] += np.cumsum(np.diff(t)[:, None] * means, axis=0)
        early = t <= (0.5 if model.infinite else 1) * t[-1]  # if cut off, it spends all just before the end
        return Pilot(t[early], x[early], u[early], w, cost, float(t[-1]))

    def restore(self, trajectory: Trajectory, p: Array) -> Trajectory:
        """A closed loop on the grid as a path of the model."""
        model, (arc,) = self.model, trajectory.arcs
        x, count = arc.x.copy(), model.nx
        x[:, :count] = np.where(
            np.isnan(self.edges), x[:, :count], self.edges + np.exp(x[:, :count].clip(max=700))
        )
        outputs = self.problem.stage_function(self.controls, self.statics)
        u, w = RowFunction(outputs)(arc.t[:, None], x, arc.u, trajectory.w, p)
        if self.logarithmic and not model.discrete:  # the grid holds a ratio over a step, and not the control
            advance = step(model, trajectory.scheme, trajectory.quadrature)
            for k, h in enumerate(np.diff(arc.t)):
                u[k] = outputs(arc.t[k], x[k], arc.u[k], trajectory.w, p)[0].nonzeros()
                x[k + 1, :count] = advance(arc.t[k], h, x[k, :count], u[k], w[-1], p)[0].nonzeros()
        ends = [0, *(nearest(arc.t, end) for end in model.phase_times(w[-1], p)[1:-1]), len(arc.t) - 1]
        arcs = []
        for first, last in zip(ends, ends[1:], strict=False):
            rows = np.array([first, last]) if first == last else np.arange(first, last + 1)
            arcs.append(Arc(arc.t[rows], x[rows, :count], u[np.append(rows[:-1], rows[-2])]))
        return replace(trajectory, arcs=tuple(arcs), w=w[-1])
