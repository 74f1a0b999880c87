"""The user's name, and an index, for every unknown and every row of a transcription.

The first index of anything that varies in time is its row in `Solution.t`; an array's own index follows.
"""

from collections import Counter
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Block, Constraint, Layout
from ocdsl.nlp.transcription.section import Section
from ocdsl.nlp.transcription.transcription import Transcription

Index = tuple[int, ...]


@dataclass(frozen=True)
class Family:
    """One Pyomo component: from each of its indices to an unknown or a row of the transcription."""

    name: str
    members: dict[Index, int] = field(default_factory=dict)


class _Families:
    def __init__(self) -> None:
        self.found: dict[Hashable, Family] = {}

    def add(
        self, name: str, shape: Index, places: Array | None, members: Array, key: Hashable = None
    ) -> None:
        """`members` has one row for each place; with no places, the component does not vary in time."""
        family = self.found.setdefault((name, shape, key), Family(name))
        heads = [()] if places is None else [tuple(np.atleast_1d(place).tolist()) for place in places]
        tails = list(np.ndindex(shape))
        indices = (head + tail for head in heads for tail in tails)
        family.members.update(zip(indices, members.ravel().tolist(), strict=True))

    def add_layout(self, layout: Layout, places: Array | None, members: Array, suffix: str = "") -> None:
        for block in layout:
            self.add(block.name + suffix, block.shape, places, members[..., block.slice], suffix)

    def result(self) -> list[Family]:
        return [family for family in self.found.values() if family.members]


def first_rows(nlp: Transcription) -> Array:
    """The row at which each phase starts, and then the number of rows."""
    return np.cumsum([0] + [len(section.fractions) for section in nlp.sections])


def unknown_families(nlp: Transcription) -> list[Family]:
    """The user's own variables come first, so that they keep their names."""
    problem, families = nlp.problem, _Families()
    families.add_layout(problem.statics, None, nlp.statics)
    sections = list(zip(nlp.sections, first_rows(nlp), strict=False))
    for section, first in sections:
        families.add_layout(problem.states, first + np.arange(len(section.states)), section.states)
        if nlp.grid.scheme != "radau":
            families.add_layout(problem.controls, first + np.arange(len(section.controls)), section.controls)
        for block in problem.controls:
            _add_polynomials(families, block, section, first)
    for section, first in sections:
        families.add("node_shift", (), first + np.arange(len(section.shifts)), section.shifts, "ours")
    families.add("integral", nlp.integrals.shape, None, nlp.integrals, "ours")
    return families.result()


def _add_polynomials(families: _Families, block: Block, section: Section, first: int) -> None:
    """A Radau control is its values at the collocation points, or else Bernstein coefficients."""
    for piece in section.pieces:
        starts, count = first + section.edges[piece.intervals], piece.unknowns.shape[2]
        for column, control in enumerate(piece.controls.tolist()):
            if block.start <= control < block.start + block.size:
                rows = (starts[:, None] + np.arange(1, count + 1)).ravel()
                inner = np.tile(np.unravel_index(control - block.start, block.shape), (len(rows), 1))
                places = np.column_stack([rows, inner]).astype(int)
                suffix = "" if piece.shape < 0 else "_bernstein"
                families.add(block.name + suffix, (), places, piece.unknowns[:, column], suffix)


def row_families(nlp: Transcription) -> list[Family]:
    """Every row but the objective's."""
    problem, families, firsts = nlp.problem, _Families(), first_rows(nlp)
    for section, first in zip(nlp.sections, firsts, strict=False):
        for defects in section.defects:
            places = first + section.edges[defects.intervals, None] + np.arange(1, defects.rows.shape[1] + 1)
            families.add_layout(problem.states, places.ravel(), defects.rows, "_dynamics")
        components = list(_components(problem.phases[section.phase].path))
        taken: set[int] = set()
        for path in section.paths:
            for column, row in enumerate(path.constraints.tolist()):
                label, repeat, index = components[row]
                # A control may jump at a node, and then a constraint on it holds on both sides.
                after = row in taken
                taken.add(row)
                places = np.column_stack(
                    [first + path.places, *(np.full(len(path.places), i) for i in index)]
                )
                name = label + " (after the node)" * after
                families.add(name, (), places, path.rows[:, column], (repeat, len(index)))
    families.add_layout(problem.states, firsts[1:-1], nlp.links, "_link")
    for (label, repeat, index), row in zip(_components(problem.constraints), nlp.boundary_rows, strict=True):
        families.add(label, (), np.array([index]) if index else None, np.array([row]), ("once", repeat))
    families.add("integral_sum", nlp.sums.shape, None, nlp.sums, "ours")
    named = [row for family in families.found.values() for row in family.members.values()]
    rest = np.setdiff1d(np.arange(1, nlp.program.n_rows), named)
    families.add("mesh", rest.shape, None, rest, "ours")
    return families.result()


def _components(constraints: tuple[Constraint, ...]) -> Iterator[tuple[str, int, Index]]:
    """For each stacked row: its label, how often that label came before, and its index in its constraint."""
    seen = Counter[str]()
    for constraint in constraints:
        size = constraint.residual.numel()
        for index in range(size):
            yield constraint.label, seen[constraint.label], (index,) if size > 1 else ()
        seen[constraint.label] += 1
