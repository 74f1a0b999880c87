"""The files from which a sweep or a benchmark resumes, and how it knows them as its own."""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from ocdsl.compiler.build import build, compiled
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.tape import Tape
from ocdsl.errors import Error
from ocdsl.results.solution import Solution
from ocdsl.results.storage import load, plain

from .requests import parameter_values

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel


def result_folder(out: str | PathLike[str] | None) -> Path | None:
    if out is None:
        return None
    try:
        Path(out).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise Error(f"Cannot use {out} as a folder: {error.strerror}. Choose another.") from None
    return Path(out)


def safe_name(label: str) -> str:
    """A part of a file's name that differs for different labels, also where the system ignores case."""
    if re.fullmatch(r"[a-z0-9_]{1,40}", label):
        return label
    return (
        f"{re.sub(r'[^A-Za-z0-9]+', '_', label)[:40]}-{hashlib.sha256(ascii(label).encode()).hexdigest()[:8]}"
    )


@dataclass(frozen=True, eq=False)
class CaseFile:
    """Where one solve's result is kept, and all that decides that result."""

    path: Path
    model: DeclaredModel
    backend: str
    options: Mapping[str, Any]

    def load(self) -> Solution | None:
        """The saved result, if there is one. Another solve's file raises, and is left alone."""
        if not self.path.exists():
            return None
        saved = load(self.path)
        for problem in self._forms():
            if saved.stats.get("sweep") == self._fingerprint(problem) and np.array_equal(
                saved.p, parameter_values(problem, self.options.get("parameters"))
            ):
                saved.problem = problem
                return saved
        raise Error(
            f"{self.path} is from a run with another model, options or values. "
            "Choose a new folder, or delete the old results."
        )

    def _forms(self) -> Iterator[Problem]:
        """The problem as it compiles today, and then as version 0.1.0 did, with all data in its graph."""
        yield compiled(self.model, self.options.get("parameters"))
        problem = compiled(self.model)
        yield problem.cached("inline", lambda: build(problem.model, inline=True))

    def save(self, solution: Solution) -> None:
        if not solution.stats.get("crashed"):  # the next run tries it again
            solution.stats["sweep"] = self._fingerprint(next(self._forms()))
            solution.save(self.path)

    def _fingerprint(self, problem: Problem) -> str:
        """A digest of the problem, the backend and its options but the guess. It is part of the format."""
        settings = {
            name: value for name, value in self.options.items() if name not in ("guess", "parameters")
        }
        facts, tapes = problem.cached("fingerprint", lambda: _contents(problem))
        text = json.dumps(plain([self.backend, settings, *facts]), sort_keys=True)
        return hashlib.sha256(text.encode() + tapes).hexdigest()[:16]


def _contents(problem: Problem) -> tuple[list[Any], bytes]:
    boxes = [problem.initial, problem.final, problem.static_box]
    running, kinds = [problem.discount], [c.equality for c in problem.constraints]
    for phase in problem.phases:
        boxes += [phase.state_box, phase.control_box]
        running += [phase.duration, phase.dynamics, phase.integrands, phase.peaks, stack(phase.path)[0]]
        running += [] if phase.jump is None else [phase.jump]
        kinds += [c.equality for c in phase.path]
    running += [side for box in boxes for side in (box.lower, box.upper)]
    boundary = problem.boundary_function(problem.objective, stack(problem.constraints)[0])
    facts = [kinds, problem.sign, problem.discrete, problem.control_values]
    facts += [[(point.phase, point.fraction) for point in problem.points]]
    # What follows adds nothing for a model without it, so that older digests stay valid.
    running += [dwell.times for dwell in problem.dwells]
    running += [part for delay in problem.delays for part in (delay.source, delay.lag)]
    running += [] if problem.phases[0].start.is_zero() else [problem.phases[0].start]
    decisions = [sorted(problem.integers), problem.finite_sets, problem.switch_counts]
    decisions += [
        [(dwell.control, dwell.before) for dwell in problem.dwells],
        [d.name for d in problem.delays],
    ]
    facts += [decisions] * any(decisions)
    tapes = map(Tape.of, (problem.stage_function(ca.vertcat(*running)), boundary))
    return facts, b"".join(tape.code.tobytes() + tape.constants.tobytes() for tape in tapes)
