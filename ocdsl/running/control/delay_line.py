"""The past of a simulated plant with delays in continuous time, which it reads by the method of steps."""

import bisect
import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.schemes import lagrange_basis

DEGREE = 4
"""Of the polynomials that carry the past across a piece."""
_PIECES = 200  # at least, in a run; with that degree the past is then good to about 1e-9
_MOST_PIECES = 20_000  # a delay that is shorter than one of so many reads the last value that is known
_ECHOES = 3  # times that a kink is followed through the delays, after which it is smooth enough


class DelayLine:
    """Cuts each step into pieces on which the delayed values are known and smooth."""

    def __init__(self, problem: Problem, times: Array, w: Array, p: Array) -> None:
        self.problem, self.lags, span = problem, problem.lags(w, p), times[-1] - times[0]
        self._longest = max(min(self.lags.min(), span / _PIECES), span / _MOST_PIECES)
        self._close, kinks, echo = 1e-9 * span, [np.ravel(times[:, None] + self.lags)], times[:1]
        for _ in range(_ECHOES):
            kinks.append(echo := np.unique(echo[:, None] + self.lags))
        self._kinks, self._starts, self._rows = np.unique(np.concatenate(kinks)), list[float](), list[Array]()

    def pieces(self, nodes: Array, u: Array) -> Iterator[tuple[Array, Array]]:
        """A step's control, with the delayed values in it. Each piece must be `record`ed before the next."""
        problem, first, last = self.problem, nodes[0], nodes[-1]
        inside = self._kinks[slice(*np.searchsorted(self._kinks, [first + self._close, last - self._close]))]
        for a, b in pairwise([first, *inside[np.diff(inside, prepend=first) > self._close], last]):
            for ends in pairwise(np.linspace(a, b, 1 + max(1, math.ceil((b - a) / self._longest - 1e-9)))):
                times = np.linspace(*ends, DEGREE + 1)
                controls = lagrange_basis(nodes, times) @ u
                within = np.clip(times, ends[0] + self._close / 4, ends[1] - self._close / 4)
                for delay, lag in zip(problem.delays, self.lags, strict=True):
                    state = delay.of in problem.states
                    block, offset = (
                        (problem.states[delay.of], 1)
                        if state
                        else (problem.controls[delay.of], 1 + problem.nx)
                    )
                    past = np.array([self._at(t - lag) for t in within])
                    controls[:, problem.controls[delay.name].slice] = past[:, offset:][:, block.slice]
                yield times, controls

    def record(self, samples: Array) -> None:
        """The rows (t, x, u) of a piece, at the ends of equal parts, a multiple of `DEGREE` in number."""
        self._starts.append(samples[0, 0])
        self._rows.append(samples[:: len(samples) // DEGREE])

    def _at(self, t: float) -> Array:
        """Before the start the model reads its `history`, and not this."""
        if not self._rows:
            return np.zeros(1 + self.problem.nx + self.problem.nu)
        rows = self._rows[max(0, bisect.bisect(self._starts, t) - 1)]
        return lagrange_basis(rows[:, 0], np.clip([t], rows[0, 0], rows[-1, 0]))[0] @ rows  # type: ignore[no-any-return]
