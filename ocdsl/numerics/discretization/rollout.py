"""Forward simulation under a step scheme: the states that given controls lead to."""

from collections.abc import Callable, Sequence

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.native.rows import RowFunction

from .schemes import step
from .trajectory import Arc, Trajectory


def roll_out(
    problem: Problem,
    times: Sequence[Array],
    state: Array,
    controls: Sequence[Array],
    w: Array,
    p: Array,
    scheme: str,
    quadrature: str | None = None,
    guard: Callable[[int, Array], Array | None] | None = None,
) -> Trajectory:
    """The path from a first state, given each phase's nodes and its controls, one row an interval.

    ``guard(phase, state)`` may correct each new state, or give None to hold the last one from there on.
    """
    arcs = []
    for phase, (t, u) in enumerate(zip(times, controls, strict=True)):
        advance, h, x = step(problem, scheme, quadrature, phase), np.diff(t), np.tile(state, (len(t), 1))
        if guard is None:
            key = "rollout", scheme, quadrature, phase, len(h)
            run = problem.cached(key, lambda: advance.mapaccum("rollout", len(h), [2], [0]))  # noqa: B023
            x[1:] = run(t[None, :-1], h[None], state, u.T, w, p)[0].full().T
        else:
            for k in range(len(h)):
                after = guard(phase, np.array(advance.call([t[k], h[k], x[k], u[k], w, p])[0].nonzeros()))
                if after is None:
                    break
                x[k + 1 :] = after
        arcs.append(Arc(t, x, np.vstack([u, u[-1:]])))
        state = after_jump(problem, phase, t[-1], x[-1], u[-1], w, p)
    return Trajectory(tuple(arcs), w, scheme, quadrature)


def after_jump(problem: Problem, phase: int, t: float, x: Array, u: Array, w: Array, p: Array) -> Array:
    """The state with which the next phase starts."""
    jump = problem.phases[phase].jump
    if jump is None:
        return x
    function = problem.cached(("jump", phase), lambda: RowFunction(problem.stage_function(jump)))
    return function(np.array([t]), x, u, w, p)[0][0]
