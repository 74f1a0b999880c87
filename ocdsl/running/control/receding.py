"""The problem that a receding-horizon controller solves at each step.

The start and the time at which the horizon begins are parameters, so it is compiled once. They follow the
model's own parameters in p.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.build import build, compiled
from ocdsl.compiler.problem import Box, Constraint, Layout, Problem, stack
from ocdsl.compiler.sx import depends
from ocdsl.errors import ModelError
from ocdsl.numerics.initialization.scaling import FAR
from ocdsl.numerics.native.rows import RowFunction

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

NOW, ALLOWANCE, MEASURED, HELD = (f"<{name}>" for name in ("now", "allowance", "measured", "held"))


@dataclass(frozen=True, eq=False)
class Receding:
    """A control whose rate is limited is a state of the problem. It is not measured, but held over."""

    problem: Problem
    measured: int
    """How many of the problem's states are the user's."""
    outputs: Array
    """Where the user's controls lie in the problem's states followed by its controls."""

    @cached_property
    def own(self) -> Problem:
        """The problem with only the user's names for parameters, against which new values are checked."""
        blocks = tuple(b for b in self.problem.parameters if b.name not in (NOW, ALLOWANCE, MEASURED, HELD))
        return replace(self.problem, parameters=Layout(blocks), _cache={})

    def place(self, p: Array, x: Array, t: float, held: Array | None) -> tuple[Array, bool]:
        """The parameters of one step, and whether its start breaks a constraint on the states alone."""
        p, layout = p.copy(), self.problem.parameters
        p[layout[NOW].slice], p[layout[MEASURED].slice] = t, x
        if HELD in layout:
            lower, upper = (side[self.measured :] for side in self.problem.phases[0].state_box.at(p))
            ends = (lower, upper) if held is None else (held, held)
            p[layout[HELD].slice] = np.concatenate(ends)
        miss = float(self._miss(p)[0][0, 0]) if self._miss else 0.0
        p[layout[ALLOWANCE].slice] = 1 + 2 * miss
        return p, miss > 0

    @cached_property
    def _state_constraints(self) -> list[Constraint]:
        problem, phase = self.problem, self.problem.phases[0]
        found = [c for c in phase.path if not depends(c.residual, problem.u, problem.w)]
        box = phase.state_box
        for i, label in enumerate(problem.states.labels):
            for sign, bound, side in ((-1, box.lower[i], "lower"), (1, box.upper[i], "upper")):
                if not (bound.is_constant() and sign * float(bound) >= FAR):
                    residual = sign * problem.x[i] - ca.fmin(sign * bound, FAR)
                    found.append(Constraint(residual, False, f"the {side} bound of {label}"))
        return found

    @cached_property
    def _miss(self) -> RowFunction | None:
        if not self._state_constraints:
            return None
        problem, (residual, equality, _) = self.problem, stack(self._state_constraints)
        worst = ca.mmax(ca.vertcat(0, ca.if_else(ca.DM(equality.astype(float)), ca.fabs(residual), residual)))
        start = ca.fmin(ca.fmax(0, problem.initial.lower), problem.initial.upper)
        worst = ca.substitute(worst, ca.vertcat(problem.t, problem.x), ca.vertcat(0, start))
        return RowFunction(ca.Function("miss", [problem.p], [ca.densify(worst)]))

    @cached_property
    def lenient(self) -> Problem:
        """The problem in which constraints on the states alone hold from the second node on.

        Noise often puts a measurement just outside a limit that the plant is riding. No control can change
        that, and the plan should bring the plant back rather than be infeasible.
        """
        problem, phase = self.problem, self.problem.phases[0]
        allowance, first = problem.p[problem.parameters[ALLOWANCE].start], problem.t <= 0
        eased = [
            replace(c, residual=c.residual * (1 - first) if c.equality else c.residual - allowance * first)
            for c in self._state_constraints
        ]
        path = (*(c for c in phase.path if c not in self._state_constraints), *eased)
        everywhere = ca.SX(ca.DM(np.full(problem.nx, np.inf)))
        folded = tuple(c for c in phase.folded if not depends(c.residual, problem.x))
        phase = replace(phase, path=path, state_box=Box(-everywhere, everywhere, problem.p), folded=folded)
        return replace(problem, phases=(phase,), _cache={})


def receding(model: DeclaredModel) -> Receding:
    stated = compiled(model)
    return stated.cached("receding", lambda: _derive(stated))


def _derive(stated: Problem) -> Receding:
    for fault, reason in (
        (stated.infinite, "is infinite. Give a finite one, or use the policy of an hjb solution"),
        (stated.free_time, "is free, so a step has no fixed length. Give a number as the horizon"),
        (len(stated.phases) > 1, "has phases, which cannot slide along with time. Write it with one"),
    ):
        if fault:
            raise ModelError(f"A controller moves a fixed horizon forward, and this model's {reason}.")
    model = stated.model._snapshot()
    measured = sum(each.variable.size for each in model._of("state"))
    controls = [each.variable.name for each in model._of("control")]
    if not controls:
        raise ModelError(
            "The model has no control for a controller to choose. Declare one with m.control(...)."
        )
    for each in model._of("state"):
        model._declarations[each.variable.name] = replace(each, initial=None)
    model.parameter(NOW, 0.0)
    model.parameter(ALLOWANCE, 0.0)
    model.parameter(MEASURED, np.zeros(measured))
    if measured < stated.nx:
        model.parameter(HELD, np.zeros(2 * (stated.nx - measured)))
    problem = build(model, origin=NOW)

    lower = upper = problem.p[problem.parameters[MEASURED].slice]
    if measured < stated.nx:
        held = ca.vertsplit(problem.p[problem.parameters[HELD].slice], stated.nx - measured)
        lower, upper = ca.vertcat(lower, held[0]), ca.vertcat(upper, held[1])
    later = [point.x for point in problem.points[1:]] + problem.boundary_arguments[1:-1]
    constraints, folded = (
        tuple(c for c in kind if depends(c.residual, *later))
        for kind in (problem.constraints, problem.folded)
    )
    start = Box(lower, upper, problem.p)
    problem = replace(problem, initial=start, constraints=constraints, folded=folded, _cache={})
    outputs = [
        i + (0 if name in problem.states else problem.nx)
        for name in controls
        for block in [(problem.states if name in problem.states else problem.controls)[name]]
        for i in range(block.start, block.start + block.size)
    ]
    return Receding(problem, measured, np.array(outputs))
