"""The feedback law of a reformulated model, in the model's own states and controls."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Feedback
from ocdsl.backends.hjb.feedback.law import GridFeedback
from ocdsl.errors import ModelError
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.native.codegen import Native

from .record import Reformulation


@dataclass(frozen=True, eq=False)
class MappedFeedback(Feedback):
    """A hidden state, which the caller cannot give, is taken as it was on the closed loop at that time."""

    law: GridFeedback
    edges: Array
    """As `Reformulation.edges`."""
    hidden: Array
    """Rows of a time and the hidden states."""
    controls: Native
    """From t, the states, the hidden states and the grid's controls to the model's controls."""

    @classmethod
    def of(cls, law: GridFeedback, found: Reformulation, path: Trajectory | None, p: Array) -> Feedback:
        model, problem = found.model, found.problem
        if problem.nx == model.nx and found.kept.all() and not found.logarithmic:
            return law
        rows = np.append(0.0, np.clip(np.mean(law.domain, axis=0), *problem.initial.at(p)))[None]
        if path is not None and problem.nx > model.nx:
            rows = np.column_stack([path.arcs[0].t, np.clip(path.arcs[0].x, *law.domain)])
        controls = ca.densify(ca.substitute(found.controls, problem.p, ca.SX(p)))
        function = ca.Function("controls", [ca.vertcat(problem.t, problem.x, problem.u)], [controls])
        return cls(law, found.edges, np.delete(rows, np.s_[1 : 1 + model.nx], axis=1), Native(function))

    @property
    def domain(self) -> tuple[Array, Array]:
        lower, upper = (side[: len(self.edges)] for side in self.law.domain)
        logs = ~np.isnan(self.edges)
        lower[logs], upper[logs] = self.edges[logs], self.edges[logs] + np.exp(upper[logs])
        return lower, upper

    def policy(self, x: Array, t: float) -> Array:
        points = self._points(x, t)
        times, hidden = np.full((len(x), 1), t), points[:, len(self.edges) :]
        return self.controls(np.hstack([times, x, hidden, self.law.policy(points, t)]))

    def value(self, x: Array, t: float) -> Array:
        return self.law.value(self._points(x, t), t)

    def to_arrays(self) -> dict[str, Array]:
        own = {"mapped.edges": self.edges, "mapped.hidden": self.hidden}
        return self.law.to_arrays() | own | self.controls.tape.to_arrays("mapped.controls")

    def _points(self, x: Array, t: float) -> Array:
        (lower, upper), times = self.domain, self.hidden[:, 0]
        hidden = [np.interp(t, times, values) for values in self.hidden.T[1:]]
        points = np.hstack([x, np.tile(hidden, (len(x), 1))])
        for i in np.flatnonzero(~np.isnan(self.edges)):
            for outside in x[(x[:, i] < lower[i]) | (x[:, i] > upper[i] + 1e-9 * (upper - lower)[i]), i][:1]:
                where = f"{self.law.labels[i]} = {outside:.6g}, outside [{lower[i]:.6g}, {upper[i]:.6g}]"
                raise ModelError(f"The feedback is not known at {where}. Solve again with a wider domain.")
            points[:, i] = np.log(np.maximum(x[:, i] - self.edges[i], np.exp(self.law.domain[0][i])))
        return points
