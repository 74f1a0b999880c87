"""The model's rates and path constraints at many points at once."""

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import JUMPS, KINKS, SEAMS, find
from ocdsl.compiler.analysis.time_data import one_sided, time_jumps
from ocdsl.compiler.problem import Problem, stack
from ocdsl.numerics.discretization.schemes import rates
from ocdsl.numerics.discretization.trajectory import Arc
from ocdsl.numerics.native.rows import RowFunction

from .grid import path_rows
from .kernel import Batch, Code


def running(problem: Problem) -> ca.SX:
    """All the expressions that are evaluated along the path, in one column."""
    parts = [ca.vertcat(a.dynamics, a.integrands, a.peaks, stack(a.path)[0]) for a in problem.phases]
    return ca.vertcat(*parts, *(a.jump for a in problem.phases if a.jump is not None))


def evaluate(problem: Problem, phase: int, t: Array, x: Array, u: Array, fixed: Array) -> Array:
    """The dynamics, integrands, path residuals and peaks, along the last axis. `fixed` is w and then p.

    Data that jump are read just before t, as at a Radau point.
    """

    def build() -> Code:
        arguments, this = problem.stage_arguments, problem.phases[phase]
        residual = path_rows(problem, phase).residual
        residual = one_sided(problem, residual, -1) if time_jumps(problem, phase) else residual
        outputs = ca.vertcat(*rates(problem, phase, -1).call(arguments), residual, this.peaks)
        return Code(ca.vertcat(*arguments), outputs)

    code = problem.cached(("samples", phase), build)
    inputs = np.concatenate([t[..., None], x, u, np.broadcast_to(fixed, (*t.shape, len(fixed)))], axis=-1)
    outputs = np.empty((*t.shape, code.n_out))
    Batch(code, np.ascontiguousarray(inputs.reshape(t.size, -1), dtype=float), outputs)()
    return outputs


def branches(problem: Problem, phase: int) -> list[ca.SX]:
    """For each kink and jump of a phase, an expression that changes just where the model switches pieces."""

    def build() -> list[ca.SX]:
        this, found = problem.phases[phase], []
        everything = ca.vertcat(this.dynamics, this.integrands, path_rows(problem, phase).residual)
        for node in find(everything, JUMPS | KINKS | SEAMS, problem.t, problem.x, problem.u):
            if node.op() in KINKS:
                node = node.dep(0) < (node.dep(1) if node.n_dep() > 1 else 0)
            elif node.op() in (ca.OP_FMOD, ca.OP_REMAINDER):
                node = ca.floor((node.dep(0) - node) / node.dep(1) + 0.5)
            found.append(ca.sign(node) if node.op() in SEAMS else node)
        return found

    return problem.cached(("branches", phase), build)


def switches_pieces(problem: Problem, phase: int, arc: Arc, w: Array, p: Array) -> Array:
    """A mask of the intervals inside which the model passes from one of its pieces to another."""
    if not (tests := branches(problem, phase)):
        return np.zeros(len(arc.edge_rows) - 1, dtype=bool)
    function = problem.cached(
        ("pieces", phase), lambda: RowFunction(problem.stage_function(ca.vertcat(*tests)))
    )
    taken = function(arc.t[:, None], arc.x, arc.u, w, p)[0]
    return np.logical_or.reduceat((taken[1:] != taken[:-1]).any(axis=1), arc.edge_rows[:-1])
