"""The kernels of a problem: what is evaluated on an interval, at a node, and at the boundary."""

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.time_data import one_sided, time_jumps
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import depends, rows_depending, symbols_used
from ocdsl.numerics.discretization.schemes import defect, rates

from .epigraph import StagedPhase
from .grid import path_rows
from .kernel import Kernel

_TRAPEZOID = (0, 1 / 2), (1, 1 / 2)
_RK4 = (0, 1 / 6), (1 / 2, 1 / 3), (1 / 2, 1 / 3), (1, 1 / 6)
"""For each point of a quadrature: how far into the interval it lies, and its weight."""


class StageKernel:
    """A kernel whose last inputs are the parameters that it uses, which `parameters` lists."""

    def __init__(self, problem: Problem, unknowns: list[ca.SX], data: list[ca.SX], outputs: ca.SX) -> None:
        self.parameters = np.flatnonzero(symbols_used(outputs, problem.p))
        used = problem.p[self.parameters.tolist(), :]
        self.kernel = Kernel(ca.vertcat(*unknowns), ca.vertcat(*data, used), outputs)


class StageKernels:
    """Builds each kernel on first use. Get it from `stages(problem)`.

    An integral that only adds to the objective goes straight into it. The others are `carried` as unknowns.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.residual, self.equality, self.owners = stack(problem.constraints)
        weights = ca.densify(ca.gradient(problem.objective, problem.q))
        carried = symbols_used(self.residual, problem.q)
        carried |= rows_depending(weights, ca.vertcat(*problem.boundary_arguments[:-1]))
        self.carried, self._direct = np.flatnonzero(carried).tolist(), np.flatnonzero(~carried).tolist()
        self._weights = weights[self._direct, :]
        self._fraction, self._width = ca.SX.sym("fraction"), ca.SX.sym("width")
        self._side = ca.SX.sym("side")  # from which data that jump at a node are read

    def _clock(self, phase: int) -> tuple[ca.SX, ca.SX]:
        """The time and the interval's length. A discrete-time model gives its stage as the fraction."""
        if self.problem.discrete:
            return self._fraction, ca.SX(1)
        this = self.problem.phases[phase]
        return this.start + this.duration * self._fraction, this.duration * self._width

    def _gains(self, integrals: ca.SX) -> ca.SX:
        return ca.vertcat(ca.dot(self._weights, integrals[self._direct, :]), integrals[self.carried, :])

    def step(self, phase: int, scheme: str, quadrature: str | None) -> StageKernel:
        """(x, x_next, u, w, fraction, width) -> (defect, objective's gain, carried integrals' gains, gaps).

        Only a `StagedPhase` has gaps.
        """

        def build() -> StageKernel:
            _, x, u, w, p = self.problem.stage_arguments
            end = ca.SX.sym("x_next", self.problem.nx)
            function = defect(self.problem, scheme, quadrature, phase)
            residual, gain = function.call([*self._clock(phase), x, end, u, w, p])
            gaps = ca.SX(0, 1)
            if isinstance(this := self.problem.phases[phase], StagedPhase):
                gain, gaps = self._staged(phase, this, scheme, end)
            outputs = ca.vertcat(residual, self._gains(gain), gaps)
            return StageKernel(self.problem, [x, end, u, w], [self._fraction, self._width], outputs)

        return self.problem.cached(("nlp step", phase, scheme, quadrature), build)

    def _staged(self, phase: int, this: StagedPhase, scheme: str, end: ca.SX) -> tuple[ca.SX, ca.SX]:
        """The integrals' gains, and the gaps at the quadrature's later points."""
        (t, h), (_, x, u, w, p) = self._clock(phase), self.problem.stage_arguments
        rate, gap = rates(self.problem, phase), self.problem.stage_function(this.gaps)
        points = _RK4 if scheme == "rk4" else _TRAPEZOID
        gain, gaps, slope = ca.SX.zeros(self.problem.nq), [], ca.SX.zeros(x.shape)
        for (fraction, weight), copy in zip(points, this.copies, strict=True):
            state = end if points is _TRAPEZOID and fraction else x + fraction * h * slope
            arguments = [t + fraction * h, state, ca.substitute(u, this.copies[0], copy), w, p]
            slope, integrands = rate.call(arguments)
            gain += weight * h * integrands
            gaps += gap.call(arguments)
        return gain, ca.vertcat(*gaps[1:])

    def slope(self, phase: int) -> StageKernel:
        """(x, u, w, fraction, width, side) -> the interval's length times the rates of what `step` gives."""

        def build() -> StageKernel:
            _, x, u, w, p = self.problem.stage_arguments
            time, length = self._clock(phase)
            function = rates(self.problem, phase)
            if time_jumps(self.problem, phase):
                read = (
                    one_sided(self.problem, a, self._side)
                    for a in function.call(self.problem.stage_arguments)
                )
                dynamics, integrands = (ca.substitute(a, self.problem.t, time) for a in read)
            else:
                dynamics, integrands = function.call([time, x, u, w, p])
            outputs = length * ca.vertcat(dynamics, self._gains(integrands))
            return StageKernel(self.problem, [x, u, w, self._fraction, self._width], [self._side], outputs)

        return self.problem.cached(("nlp slope", phase), build)

    def path(self, phase: int, controlled: bool) -> tuple[Array, StageKernel] | None:
        """The rows of the path constraints with (or without) a control, and (x, u, w, fraction, side) ->
        them."""

        def build() -> tuple[Array, StageKernel] | None:
            path = path_rows(self.problem, phase)
            rows = np.flatnonzero(path.controlled == controlled)
            return (rows, self._at_node(phase, path.residual[rows.tolist(), :])) if len(rows) else None

        return self.problem.cached(("nlp path", phase, controlled), build)

    def jump(self, phase: int) -> StageKernel:
        """(x, u, w, fraction, side) -> the state with which the next phase starts."""
        jump = self.problem.phases[phase].jump
        after = self.problem.x if jump is None else jump
        return self.problem.cached(("nlp jump", phase), lambda: self._at_node(phase, after))

    def _at_node(self, phase: int, outputs: ca.SX) -> StageKernel:
        t, x, u, w, _ = self.problem.stage_arguments
        if depends(outputs, t):
            outputs = (
                one_sided(self.problem, outputs, self._side) if time_jumps(self.problem, phase) else outputs
            )
            outputs = ca.substitute(outputs, t, self._clock(phase)[0])
        return StageKernel(self.problem, [x, u, w, self._fraction], [self._side], outputs)

    def boundary(self) -> StageKernel:
        """(point states, point controls, carried integrals, w) -> (objective's rest, constraints)."""

        def build() -> StageKernel:
            problem = self.problem
            direct = problem.q[self._direct, :]
            rest = ca.substitute(problem.objective, direct, ca.SX.zeros(direct.shape))
            unknowns = [problem.point_states, problem.point_controls, problem.q[self.carried, :], problem.w]
            return StageKernel(problem, unknowns, [], ca.vertcat(rest, self.residual))

        return self.problem.cached("nlp boundary", build)


def stages(problem: Problem) -> StageKernels:
    return problem.cached("nlp stages", lambda: StageKernels(problem))
