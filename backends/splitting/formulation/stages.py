"""The discrete problem as numbers: the form that the kernels read."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.splitting.workspace import (
    FIRST_ROW,
    KIND,
    MATRIX,
    SIZE,
    SLOT,
    TEMPLATE,
    VECTOR,
    Ends,
    Stages,
)
from ocdsl.clock import compiling
from ocdsl.compiler.problem import Problem
from ocdsl.numerics.discretization.mesh import Mesh, uniform_mesh

from .ends import describe_ends
from .lifting import Site
from .templates import Template, Templates


@dataclass(frozen=True)
class Run:
    """Consecutive stages with one template and one step, which is this fraction of their phase."""

    template: int
    first: int
    count: int
    phase: int
    fraction: float


class Layout:
    """Which stage has which template, on one mesh. Each node of each phase is a stage."""

    def __init__(self, source: Templates, mesh: Mesh) -> None:
        self.source, self.mesh, self.steps = source, mesh, mesh.steps // len(mesh.fractions)
        self.starts: list[int] = np.cumsum([0, *map(len, self.mesh.fractions)]).tolist()
        """The first stage of each phase, and then the number of stages."""
        self.templates: list[Template] = []
        self._recent: Discrete | None = None
        self.runs = [run for phase in range(len(self.mesh.fractions)) for run in self._runs(phase)]
        self.lookup = np.empty((self.starts[-1] + 1, 4), dtype=np.int32)
        self.matrix_count = self.vector_count = self.row_count = self.cone_count = 0
        for run in self.runs:
            template, along = self.templates[run.template], np.arange(run.count)
            block = self.lookup[run.first : run.first + run.count]
            block[:, TEMPLATE] = run.template
            block[:, MATRIX] = self.matrix_count + along * template.linear_varies
            block[:, VECTOR] = self.vector_count + along * template.offsets_vary
            block[:, FIRST_ROW] = self.row_count + along * len(template.rows)
            self.matrix_count += run.count if template.linear_varies else 1
            self.vector_count += run.count if template.offsets_vary else 1
            self.row_count += run.count * len(template.rows)
            self.cone_count += run.count * int(np.count_nonzero(template.rows[:, SIZE]))
        self.lookup[-1] = 0, 0, 0, self.row_count
        most = max(len(template.rows) for template in self.templates)
        self.rows = np.zeros((len(self.templates), most, 3), dtype=np.int64)
        self.forms = source.n + source.width + most
        """The rows of a matrix."""
        for rows, template in zip(self.rows, self.templates, strict=True):
            rows[: len(template.rows)] = template.rows
        self.matrix_parameters = np.any([template.linear_parameters for template in self.templates], axis=0)
        self.slot_share = np.where(source.running, 1 / self.mesh.steps, 1.0)
        self.column_share = np.where(np.arange(source.width) < source.n, 1.0, 1 / self.mesh.steps)

    def at(self, p: Array) -> Discrete:
        """The model's numbers on this mesh, kept until the parameters change unless they are many."""
        recent = self._recent
        if recent is None or recent.p.tobytes() != p.tobytes():
            recent = Discrete(self, p.copy())
            entries = len(recent.t) + recent.vectors.size + self.matrix_count * self.forms * self.source.width
            self._recent = recent if entries < 1_000_000 else None
        return recent

    def _runs(self, phase: int) -> list[Run]:
        nodes, end = self.mesh.fractions[phase], len(self.mesh.fractions[phase]) - 1
        sites: dict[int, tuple[Site, ...]] = {}
        for site in self.source.lifted.sites:
            if site.phase == phase:
                node = self.mesh.node(phase, site.fraction) - site.last_interval
                sites[node] = (*sites.get(node, ()), site)
        lengths = np.diff(nodes)
        changes = np.flatnonzero(np.abs(np.diff(lengths)) > 1e-15 + 1e-10 * lengths[1:]) + 1
        edges = {0, end, end + 1, *sites, *(node + 1 for node in sites), *changes.tolist()}
        runs, ordered = [], sorted(edges)
        for first, after in zip(ordered, ordered[1:], strict=False):
            template = self.source.get(phase, first == end, sites.get(first, ()))
            if template not in self.templates:
                self.templates.append(template)
            fraction = float(nodes[min(after, end)] - nodes[first]) / (after - first)
            number = self.templates.index(template)
            runs.append(Run(number, self.starts[phase] + first, after - first, phase, fraction))
        return runs

    @cached_property
    def spans(self) -> Array:
        """As in `Stages`. A condensed problem never asks, which spares it the dense patterns."""
        table = np.zeros((len(self.templates), self.forms, 2), dtype=np.int32)
        for spans, template in zip(table, self.templates, strict=True):
            forms, columns = template.pattern
            np.maximum.at(spans[:, 1], forms, columns + 1)
            spans[:, 0] = spans[:, 1]
            np.minimum.at(spans[:, 0], forms, columns)
        return table

    @cached_property
    def curved(self) -> bool:
        """Whether the sets are polyhedra and no control is an epigraph, in which the cost is flat."""
        return self.source.width == self.source.n + self.source.problem.nu and not self.rows[..., KIND].any()

    @cached_property
    def separable(self) -> bool:
        """Whether on the way each cost and each row has one control in it, and no state."""
        source, running = self.source, self.templates[:-1]
        n, width, problem = source.n, source.width, source.problem
        if not (problem.nu and width == n + problem.nu and len(problem.phases) == 1):
            return False
        if any(template.state_gradient or template.rows[:, KIND].any() for template in running):
            return False
        for template in running:
            forms, columns = template.pattern
            cost, rows = (forms >= n) & (forms < n + width), forms >= n + width
            single = np.array_equal(np.sort(forms[rows]), n + width + np.arange(len(template.rows)))
            if not (single and np.all(columns[rows] >= n) and np.all(forms[cost] == n + columns[cost])):
                return False
        return True

    @cached_property
    def energy(self) -> bool:
        """Whether it is `separable`, with no cone, no cost at the end and no added state."""
        plain = self.curved and self.source.n == self.source.problem.nx
        return plain and not self.templates[-1].state_gradient and self.separable

    @cached_property
    def row_places(self) -> tuple[Array, Array]:
        """The stage and the slot of each row."""
        stages = np.repeat(np.arange(self.starts[-1]), np.diff(self.lookup[:, FIRST_ROW]))
        slots = [np.tile(self.templates[run.template].rows[:, SLOT], run.count) for run in self.runs]
        return stages, np.concatenate(slots)

    @cached_property
    def lengths(self) -> Array:
        """For each stage, its interval as a fraction of its phase. An end has that of the interval before."""
        return np.concatenate([np.r_[np.diff(nodes), nodes[-1] - nodes[-2]] for nodes in self.mesh.fractions])

    @cached_property
    def positions(self) -> Array:
        """For each stage, its phase plus how far into it it lies, halved so that phases do not touch."""
        return np.concatenate([phase + nodes / 2 for phase, nodes in enumerate(self.mesh.fractions)])


def layout(
    problem: Problem,
    scheme: str,
    quadrature: str | None,
    steps: int | Mesh,
    kind: type[Templates] = Templates,
) -> Layout:
    """On equal steps, or on a given mesh."""

    def build() -> Layout:
        with compiling():
            key = kind.__name__, scheme, quadrature
            source = problem.cached(key, lambda: kind(problem, scheme, quadrature))
        return Layout(source, steps if isinstance(steps, Mesh) else uniform_mesh(problem, steps))

    nodes = tuple(hash(part.tobytes()) for part in steps.fractions) if isinstance(steps, Mesh) else steps
    return problem.cached(("splitting layout", kind.__name__, scheme, quadrature, nodes), build)


class Discrete:
    """A layout at some values of the parameters."""

    def __init__(self, layout: Layout, p: Array) -> None:
        self.layout, self.p = layout, p
        source, problem = layout.source, layout.source.problem
        times = layout.mesh.times(problem, np.zeros(problem.nw), p)
        self.t = times[0] if len(times) == 1 else np.concatenate(times)
        self._durations = [float(t[-1] - t[0]) for t in times]
        sides = source.start(p[None])[0][0]
        lower, upper = sides[: problem.nx], sides[problem.nx :]
        constants = range(source.statics.start, source.n)
        self.free = np.array([*(lower != upper).nonzero()[0], *constants], dtype=np.int64)
        self.start = np.zeros(source.n)
        self.start[: problem.nx] = np.where(lower == upper, lower, 0)
        self.vectors = np.zeros((layout.vector_count, source.n + source.width + 1 + 4 * layout.rows.shape[1]))
        for run in layout.runs:
            template, at = layout.templates[run.template], int(layout.lookup[run.first, VECTOR])
            t = self.t[run.first : run.first + (run.count if template.offsets_vary else 1), None]
            for start, (values,) in template.offsets.chunks(t, self.step(run), p):
                self.vectors[at + start : at + start + len(values), : values.shape[1]] = values

    def step(self, run: Run) -> Array:
        return np.array([run.fraction * self._durations[run.phase]])

    def shares_matrices(self, other: Discrete) -> bool:
        """Whether the two differ only in their start, references and bounds."""
        same = self.layout is other.layout and self._durations == other._durations
        same = same and np.array_equal(self.free, other.free)
        return same and not (self.p != other.p)[self.layout.matrix_parameters].any()

    @cached_property
    def control_boxes(self) -> list[tuple[Array, Array]]:
        return [phase.control_box.at(self.p) for phase in self.layout.source.problem.phases]

    @cached_property
    def matrices(self) -> Array:
        layout, width = self.layout, self.layout.source.width
        matrices = np.zeros((layout.matrix_count, layout.forms, width))
        for run in layout.runs:
            template, at = layout.templates[run.template], int(layout.lookup[run.first, MATRIX])
            count, batch = run.count if template.linear_varies else 1, max(1, 20_000 // width)
            for start in range(0, count, batch):
                t = self.t[run.first + start : run.first + min(start + batch, count)]
                directions = np.eye(width) if len(t) == 1 else np.tile(np.eye(width), (len(t), 1))
                (values,) = template.linear(t.repeat(width)[:, None], self.step(run), self.p, directions)
                block = matrices[at + start : at + start + len(t), : values.shape[1]]
                block[:] = values.reshape(len(t), width, -1).transpose(0, 2, 1)
        return matrices

    @cached_property
    def ends(self) -> Ends | None:
        layout, last = self.layout, self.layout.lookup[-2]
        numbers = self.matrices[last[MATRIX]], self.vectors[last[VECTOR]]
        return describe_ends(*numbers, layout.templates[-1].rows, layout.source.n)

    @cached_property
    def stages(self) -> Stages:
        layout = self.layout
        return Stages(
            n=layout.source.n,
            lookup=layout.lookup,
            matrices=self.matrices,
            vectors=self.vectors,
            rows=layout.rows,
            spans=layout.spans,
            free=self.free,
            start=self.start,
            family=layout.source.family,
            slot_share=layout.slot_share,
            column_group=layout.source.originals,
            column_share=layout.column_share,
        )
