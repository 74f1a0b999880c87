"""The KKT residual of an NLP's answer, in units of cost."""

import numpy as np

from ocdsl.arrays import Array
from ocdsl.nlp.runner import Solved
from ocdsl.nlp.solvers.solving import Multipliers
from ocdsl.nlp.transcription.transcription import transcribe

_FLAT = 1e-7  # of the cost; IPOPT's barrier alone leaves about this much


def first_order_gain(solved: Solved, p: Array) -> float | None:
    """The most that the linearised problem can gain when each unknown moves by its size.

    That is the duality gap of a linear program, so any multipliers give an upper limit, and wrong ones can
    only raise it. What the violations have bought is a part of it.

    It is None where derivatives say nothing: if no term of the Lagrangian pulls on any unknown, or on some
    static one.
    """
    outcome = solved.outcome
    if not isinstance(outcome.warm_start, Multipliers) or outcome.unknowns is None:
        return None
    nlp, z = transcribe(solved.rewrite.problem, solved.grid), outcome.unknowns
    program, given = nlp.program, outcome.warm_start.rows
    multipliers = np.append(1.0, np.where(program.equality, given, np.maximum(given, 0.0))[1:])
    with nlp.lock, np.errstate(all="ignore"):
        values = nlp.evaluate(z, p)
        # A row without a multiplier adds nothing, even where its derivative is infinite.
        weights = multipliers[program.jacobian_rows]
        entries = np.where(weights != 0, weights * program.jacobian(), 0.0)
        gradient = np.bincount(program.jacobian_columns, entries, program.n)
        lower, upper = nlp.bounds(p)
        size = np.maximum(nlp.sizes(solved.wide_scales), np.abs(z))
        size[nlp.integrals] = np.abs(z[nlp.integrals])
        for section in nlp.sections:  # where the nodes lie is no freedom of the model's
            size[section.shifts] = 0.0
        room = np.minimum(size, np.where(gradient > 0, z - lower, upper - z))
        gain = np.abs(gradient[room > 0]) @ room[room > 0] + np.abs(multipliers[1:] * values[1:]).sum()
        pull = np.bincount(program.jacobian_columns, np.abs(entries), program.n) * size * (lower < upper)
        pull[nlp.integrals], flat = 0.0, _FLAT * abs(values[0])
        idle = (pull <= flat)[nlp.statics] & (lower < upper)[nlp.statics]
    return float(gain) if np.isfinite(gain) and pull.sum() > flat and not idle.any() else None
