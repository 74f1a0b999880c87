"""Eliminating the states, for models with many of them and few controls.

What is left is a single stage with no state. Its variables are the free start and all the controls, and
its rows are those of all the stages, in the same order.
"""

from collections.abc import Iterator

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.workspace import OFFSET, VECTOR, Stages

from .stages import Discrete, Layout
from .templates import Template

_FEWEST_STATES = 20  # with fewer, a Riccati step costs less than the Python that condenses it


def riccati_cost(layout: Layout, steps: int) -> tuple[float, float]:
    """Rough seconds and bytes, if the layout had this many steps."""
    count, width, first = steps * len(layout.mesh.fractions), layout.source.width, layout.templates[0]
    matrix = layout.forms * width * first.linear_varies
    seconds = count * (riccati_seconds(width) + 5e-7 * len(first.rows))
    return seconds, 8.0 * count * (width**2 + 4 * width + matrix + 40 * len(first.rows))


def riccati_seconds(width: int) -> float:
    """Roughly what a whole solve spends on one stage."""
    return 1e-9 * (width**3 + 80 * width**2 + 1000)


def condensed_cost(layout: Layout, steps: int) -> tuple[float, float]:
    count, width, first = steps * len(layout.mesh.fractions), layout.source.width, layout.templates[0]
    size, rows = count * (width - layout.source.n), count * len(first.rows)
    responses = count * size * (first.linear.function.n_instructions() + 0.05 * size * width)
    iterations = size**2 * (6 * rows + 2 * size)
    return 1e-9 * (responses + iterations), 8.0 * (size * (count * width + rows + 4 * size) + 40 * rows)


def condenses(layout: Layout, steps: int) -> bool:
    many = layout.source.n >= _FEWEST_STATES and layout.source.problem.nu > 0
    return many and condensed_cost(layout, steps)[0] < riccati_cost(layout, steps)[0]


class Condensed:
    def __init__(self, discrete: Discrete) -> None:
        layout, n, width = discrete.layout, discrete.layout.source.n, discrete.layout.source.width
        self.discrete, free, m = discrete, discrete.free, width - n
        self.size = size = len(free) + (layout.starts[-1]) * m
        self._matrix = np.zeros((1, size + layout.row_count, size))
        self._responses: list[Array] = []
        """For each stage, how its variables respond to each variable that comes no later."""
        states, row = 1.0 * (free[:, None] == np.arange(n)), size
        self.growth = first = 0.0
        for template, t, h, _ in self._each(discrete):
            used = len(states) + m
            z = np.zeros((used, width))
            z[: used - m, :n], z[used - m :, n:] = states, np.eye(m)
            (forms,) = template.linear(t, h, discrete.p, z)
            self._responses.append(z)
            self._matrix[0, :used, :used] += z @ forms[:, n : n + width].T
            self._matrix[0, row : row + len(template.rows), :used] = forms[:, n + width :].T
            states, row = forms[:, :n], row + len(template.rows)
            first = max(first, np.abs(states[used - m :]).max(initial=0), float(len(free) > 0))
            self.growth = max(self.growth, np.abs(states).max(initial=0) / (first or 1.0))
        nonzero = self._matrix[0] != 0
        self._spans = np.zeros((1, len(nonzero), 2), dtype=np.int32)
        self._spans[0, :, 0] = nonzero.argmax(axis=1)
        self._spans[0, :, 1] = (size - nonzero[:, ::-1].argmax(axis=1)) * nonzero.any(axis=1)
        self._rows = np.concatenate([template.rows for template, *_ in self._each(discrete)])[None]
        self._rest = np.zeros(0)

    @staticmethod
    def _each(discrete: Discrete) -> Iterator[tuple[Template, Array, Array, Array]]:
        """The template, the time, the step and the offsets of each stage."""
        layout = discrete.layout
        for run in layout.runs:
            for k in range(run.first, run.first + run.count):
                offsets = discrete.vectors[layout.lookup[k, VECTOR]]
                yield layout.templates[run.template], discrete.t[k : k + 1], discrete.step(run), offsets

    def stages(self, discrete: Discrete) -> Stages:
        """The single stage, for a problem that shares the matrices of the first."""
        layout, size, self.discrete = discrete.layout, self.size, discrete
        n, width, free = layout.source.n, layout.source.width, len(discrete.free)
        vector, row = np.zeros(size + 1 + 4 * layout.row_count), size + 1
        self._rest = np.zeros((layout.starts[-1] + 1, width))
        self._rest[0, :n] = discrete.start
        for k, (template, t, h, offsets) in enumerate(self._each(discrete)):
            z, response, count = self._rest[k], self._responses[k], 4 * len(template.rows)
            forms = template.linear(t, h, discrete.p, z[None])[0][0]
            self._rest[k + 1, :n] = forms[:n] + offsets[:n]
            vector[: len(response)] += response @ (forms[n : n + width] + offsets[n : n + width])
            vector[size] += offsets[n + width] + z @ (forms[n : n + width] / 2 + offsets[n : n + width])
            vector[row : row + count] = offsets[n + width + 1 :][:count]
            vector[row + OFFSET : row + count : 4] += forms[n + width :]
            row += count
        group = np.concatenate([np.arange(free), free + np.arange(size - free) % (width - n)])
        return Stages(
            n=0,
            lookup=np.array([[0, 0, 0, 0], [0, 0, 0, layout.row_count]], dtype=np.int32),
            matrices=self._matrix,
            vectors=vector[None],
            rows=self._rows,
            spans=self._spans,
            free=np.zeros(0, dtype=np.int64),
            start=np.zeros(0),
            family=layout.source.family,
            slot_share=layout.slot_share,
            column_group=group,
            column_share=np.where(np.arange(size) < free, 1.0, 1 / layout.mesh.steps),
        )

    def expand(self, variables: Array) -> Array:
        """The variables of each stage."""
        return self._rest[:-1] + np.array([variables[: len(z)] @ z for z in self._responses])

    def contract(self, z: Array) -> Array:
        return np.concatenate([z[0, self.discrete.free], z[:, self.discrete.layout.source.n :].ravel()])
