"""What ties a finite control's intervals together: dwell times and counts of switches."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Box, Problem

from .affine import Affine
from .operations import ONE, Operations
from .program import Entries, Inexpressible, Program
from .variables import FiniteUnknown

if TYPE_CHECKING:
    from .transcription import Transcription


def state_values(problem: Problem, p: Array) -> list[Array | None]:
    """The finite set of each state that only remembers a finite control, so that it counts as a decision."""
    found: list[Array | None] = [None] * problem.nx
    if problem.discrete and len(problem.phases) == 1:
        sets = {problem.u[j].element_hash(): v for j, v in enumerate(problem.control_values) if v is not None}
        low, high = problem.initial.at(p)
        promises = {
            each.state for each in problem.memories if each.kind == "next"
        }  # their start is a choice too
        for block in problem.states if sets else ():
            for i in range(block.start, block.slice.stop):
                values = sets.get(problem.phases[0].dynamics[i].element_hash())
                if values is not None and (block.name in promises or low[i] == high[i]):
                    found[i] = values if block.name in promises else np.union1d(values, low[i])
    return found


def constrain(transcription: Transcription) -> None:
    problem, program = transcription.problem, transcription.program
    stages = np.arange(transcription.intervals[-1][-1] + 1)

    def choices(label: str, rows: Array) -> list[tuple[float, Affine]]:
        """Each value of a control, with the expression that is 1 where it has that value."""
        control = transcription.u[problem.controls.labels.index(label)]
        if not isinstance(control, FiniteUnknown):
            raise Inexpressible(f"{label} has too many values for dwell times or a count of its switches")
        levels = control.at(rows).levels
        return list(zip(control.values, levels.indicators if levels else [ONE], strict=True))

    for dwell in problem.dwells:
        if transcription.times is None:
            raise Inexpressible(f"the dwell time of {dwell.control} needs a horizon of fixed length")
        starts = np.concatenate([t[:-1] for t in transcription.times])[stages]
        least = Box(dwell.times, dwell.times, problem.p).at(transcription.p)[0]
        for (value, chosen), time in zip(choices(dwell.control, stages), least, strict=True):
            _dwell(program, program.named(chosen, len(stages)), starts, time, dwell.before == value)

    for counted in problem.switch_counts:
        operations, changes = Operations(program, len(stages), True), Affine()
        earlier = choices(counted.control, np.maximum(stages - 1, 0))
        for (value, now), (_, then) in zip(choices(counted.control, stages), earlier, strict=True):
            first = now * (counted.before not in (None, value))
            begun = operations.apply("mul", now, operations.apply("not", then))
            changes += begun.masked(stages > 0) + first.masked(stages == 0)
        total = Affine.of(program.sum(program.entries(changes, len(stages)).summed()))
        unknown = transcription.w[problem.statics.labels.index(counted.count)].at(stages[:1])
        program.constrain(program.entries(unknown - total, 1), equality=True)


def _dwell(program: Program, chosen: Array, starts: Array, least: float, continues: bool) -> None:
    """A value is held wherever a run of it began less than `least` before.

    These are the turn-on inequalities of unit commitment, which are tighter than a row for each pair.
    """
    stages = np.arange(len(starts))
    first = np.searchsorted(starts, starts - least * (1 - 1e-9), "right")
    lengths = stages + 1 - first
    if lengths.max() < 2:
        return
    begins, free = program.columns(len(stages), 0, 1), np.where(stages == 0, -1.0 * continues, 0.0)
    terms = (stages, chosen, 1.0), (stages[1:], chosen[:-1], -1.0), (stages, begins, -1.0)
    program.constrain(Entries.of(len(stages), *terms, constant=free))
    rows = np.repeat(stages, lengths)
    window = rows - (np.arange(len(rows)) - np.repeat(np.cumsum(lengths) - lengths, lengths))
    program.constrain(Entries.of(len(stages), (rows, begins[window], 1.0), (stages, chosen, -1.0)))
