"""The model's rates and path constraints at many points at once."""

from __future__ import annotations

import casadi as ca
import numpy as np

from ocdsl.compiler.problem import Array, Problem, stack
from ocdsl.compiler.schemes import rates

from .kernel import Batch, Code


def evaluate(problem: Problem, phase: int, t: Array, x: Array, u: Array, fixed: Array) -> Array:
    """The dynamics, integrands, path residuals and peaks, along the last axis. `fixed` is w and then p."""

    def build() -> Code:
        arguments, this = problem.stage_arguments, problem.phases[phase]
        outputs = ca.vertcat(*rates(problem, phase).call(arguments), stack(this.path)[0], this.peaks)
        return Code(ca.vertcat(*arguments), outputs)

    code = problem.cached(("samples", phase), build)
    inputs = np.concatenate([t[..., None], x, u, np.broadcast_to(fixed, (*t.shape, len(fixed)))], axis=-1)
    outputs = np.empty((*t.shape, code.n_out))
    Batch(code, np.ascontiguousarray(inputs.reshape(t.size, -1), dtype=float), outputs)()
    return outputs
