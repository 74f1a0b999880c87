"""The discrete problem on one mesh, and a point of it in the kernels' memory.

Outside the kernels, a *point* is a matrix with one row a node: the state z, the control u, the costate and
the multipliers of the constraints. The last node has no control, and holds the constraints of the end.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.wasp.stages import StageModel, stages_of
from ocdsl.clock import compiling
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.mesh import Mesh
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.native.codegen import Native
from ocdsl.numerics.native.translator import translate

from . import descent, evaluation, quadratic, riccati, warm_steps
from .functions import StageFunctions
from .memory import Memory, layout

UNLIMITED = 2**62
_KERNELS = (
    *(evaluation.configure, evaluation.evaluate, evaluation.differentiate),
    *(riccati.factorise, quadratic.activate, quadratic.make_definite, warm_steps.roll_out),
    *(descent.begin, descent.descend, descent.cost_change, descent.is_minimum),
    *(
        warm_steps.keep,
        warm_steps.recede,
        warm_steps.closed_form_step,
        warm_steps.fresh_step,
        warm_steps.take_step,
    ),
)


@cache
def _kernels(width: int) -> Any:
    return translate(_KERNELS, Memory, width)


class StageNlp:
    """One discrete problem. Get it from `program_of`."""

    @compiling()
    def __init__(self, functions: StageFunctions, mesh: Mesh) -> None:
        stages = self.stages = functions.stages
        problem = self.problem = stages.problem
        self.functions, self.mesh = functions, mesh
        self.clocks = stages.clocks(self.mesh)
        self.steps, self.n, self.m, self.count = self.mesh.steps, stages.size, problem.nu, functions.count
        self.size = self.n + self.m
        self.dual = self.size + self.n
        """The column of a point at which the multipliers start."""
        duration = 1 if problem.discrete else problem.phases[0].duration
        self._unit = Native(ca.Function("unit", [problem.w, problem.p], [ca.densify(ca.SX(duration))]))
        self._marked_clocks = np.column_stack([self.clocks, np.arange(self.steps + 1) == 0])
        self._layout, self._head = self._blank()
        self.kernels = _kernels(self._layout.width)

    def _blank(self) -> tuple[Any, Array]:
        """The layout of the memory, and the part at its start that is the same for every point."""
        nodes, names = self.steps + 1, ("limits", "residuals", "derivatives", "advance")
        lists = {f"{name}_code": getattr(self.functions, name) for name in names}
        lengths = {name: 1 + sum(f.length for f in functions) for name, functions in lists.items()}
        inputs, outputs = np.max(
            [f.buffers for functions in lists.values() for f in functions], axis=0
        ).tolist()
        lengths |= {"clocks": self._marked_clocks.size, "inputs": inputs + 1, "outputs": outputs}
        lengths["plan_p"] = self.problem.parameters.size
        w = Memory(layout(nodes, self.n, self.m, self.count, lengths))
        w.nodes, w.n, w.size, w.count, w.length = nodes, self.n, self.size, self.count, len(w.point)
        w.feasibility_tol, w.width, w.parameters = np.inf, w.layout.width, self.problem.parameters.size
        w.bounds, w.linear, w.budget = len(self.stages.bound_rows), self.functions.linear, UNLIMITED
        w.identity[:, : self.size], w.is_state[0, : self.n] = np.eye(self.size), 1.0
        w.clocks[:] = self._marked_clocks.ravel()
        for name, functions in lists.items():
            getattr(w, name)[:-1] = np.concatenate([f.code(w.layout, nodes) for f in functions])
        return w.layout, w.block[: w.layout.offsets["inputs"]].copy()

    def at(self, p: Array) -> Iterate:
        """A point of zeros, for these parameters."""
        return Iterate(self, Memory(self._layout, self._head), p)

    def factorisations(self, seconds: float) -> int:
        """About how many a processor does in a time. A kernel has no clock, so this limits a step."""
        return int(min(UNLIMITED, 2 + seconds / (self.steps * (5e-8 + self.size**3 / 8e9))))

    def times(self, w: Array, p: Array) -> Array:
        return self.stages.start_time + self._unit(np.concatenate([w, p])) * self.clocks[:, 0]

    def trajectory(self, point: Array, p: Array) -> Trajectory:
        nx, nw, stages = self.problem.nx, self.problem.nw, self.stages
        w = point[0, nx : nx + nw].copy()
        x, u = point[:, :nx].copy(), point[:-1, self.n : self.size]
        return Trajectory.stepped(self.times(w, p), x, u, w, stages.scheme, stages.quadrature)

    def sensitivity(self, point: Array, p: Array) -> Array:
        """The derivative of the Lagrangian with respect to p, which is that of the optimal cost."""
        stage, end, start = self.functions.sensitivities
        after = np.concatenate([point[1:], point[-1:]])
        inputs = np.hstack([self._marked_clocks, point, after[:, : self.n], after[:, self.size : self.dual]])
        return stage(inputs[:-1], p)[0].sum(axis=0) + end(inputs[-1:], p)[0][0] + start(inputs[:1], p)[0][0]


class Iterate:
    """A `Memory`, with its parameters. Calling it runs a kernel, as in ``at("evaluate")``."""

    def __init__(self, program: StageNlp, memory: Memory, p: Array) -> None:
        self.program, self.w, self.p = program, memory, np.array(p, dtype=float)
        memory.inputs[: len(p)] = p
        self("configure")

    def __call__(self, kernel: str, *arguments: float) -> Any:
        return getattr(self.program.kernels, kernel)(self.w.address, *arguments)

    def copy(self, p: Array | None = None) -> Iterate:
        return Iterate(self.program, self.w.copy(), self.p if p is None else p)

    def by_node(self, name: str) -> Array:
        """A view of an array of the memory, with the nodes along its first axis and no padding."""
        array, program = getattr(self.w, name), self.program
        if array.ndim == 1:
            return array.reshape(program.steps + 1, program.count)  # type: ignore[no-any-return]
        height = len(array) // (program.steps + 1)
        return array.reshape(program.steps + 1, height, array.shape[1])[:, :, : program.size]  # type: ignore[no-any-return]

    @property
    def start(self) -> Array:
        """The lower and the upper bounds of the first state."""
        return self.w.start[:, : self.program.n]

    @property
    def control_box(self) -> Array:
        return self.w.box[:, self.program.n : self.program.size]

    @property
    def point(self) -> Array:
        w, program = self.w, self.program
        return np.concatenate([w.s[:, : program.size], w.costate[:, : program.n], self.by_node("y")], axis=1)

    def set_duals(self, point: Array) -> None:
        program = self.program
        self.w.costate[:, : program.n] = point[:, program.size : program.dual]
        self.by_node("y")[:] = point[:, program.dual :]

    def through(self, x: Array, u: Array, w: Array) -> Iterate:
        """Take these states, controls and static unknowns as the point, and evaluate it."""
        program, s = self.program, self.w.s
        nx, known, n = program.problem.nx, program.problem.nx + program.problem.nw, program.n
        s[:, :nx], s[:, nx:known], s[:, known:n], s[:-1, n : program.size] = x, w, 0.0, u[: program.steps]
        s[0, :n] = np.minimum(np.maximum(s[0, :n], self.start[0]), self.start[1])
        self("evaluate")
        if known < n:  # totals and memories follow from the rest, each from one stage's increment
            s[:, known:n] = np.cumsum(self.w.defects[:, known:n], axis=0)
            self("evaluate")
        return self

    def gains(self) -> Array:
        """The feedback gains of the factorisation, of shape (steps, controls, states)."""
        program = self.program
        n, m = program.n, program.m
        rows = self.w.L[n : n + program.steps * m].reshape(program.steps, m, -1)
        return -np.linalg.solve(np.tril(rows[:, :, n : n + m], -1) + np.eye(m), rows[:, :, :n])


def program_of(problem: Problem, scheme: str, quadrature: str | None, mesh: Mesh, **code: bool) -> StageNlp:
    """`code` has the options of `StageFunctions`."""
    key = scheme, quadrature, *(name for name, wanted in code.items() if wanted)
    stages: StageModel = compiling()(stages_of)(problem, scheme, quadrature)
    functions = problem.cached(("wasp functions", *key), lambda: StageFunctions(stages, **code))
    return problem.cached(
        ("wasp program", mesh.fractions[0].tobytes(), *key), lambda: StageNlp(functions, mesh)
    )
