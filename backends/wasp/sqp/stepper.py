"""A controller's step as one native call."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Request, Status
from ocdsl.running.control.stepper import Stepper
from ocdsl.trace import Part

from .descent import CONVERGED, STALLED
from .path import ALGORITHM, SolvedPath, place, set_tolerances
from .program import StageNlp

MOST_ITERATIONS = 50
"""A warm start that needs more is no better than a full solve, which can also restart."""


class PathStepper(Stepper):
    """`full` is the program of the full solves, and `program` the same with code that is tuned for steps."""

    def __init__(
        self, full: StageNlp, program: StageNlp, request: Request[Any], iterations: int | None
    ) -> None:
        self._full, self._request, self._at = full, request, program.at(request.p)
        set_tolerances(self._at, request)
        w = self._at.w
        w.fewest = 1  # so that a measurement acts, however little it has moved against the state's size
        self.controls, self._inputs, self._p = (
            w.control,
            w.inputs[: len(request.p)],
            w.plan_p[: len(request.p)],
        )
        self._recede, self._address = program.kernels.recede, w.address
        budget = program.factorisations(request.monitor.remaining)
        self._limits = iterations or MOST_ITERATIONS, iterations is not None, budget

    def adopt(self, candidate: Candidate, p: Array) -> None:
        assert candidate.trajectory is not None
        self._inputs[:] = p
        self._at("configure")
        place(self._at, candidate.trajectory, candidate.warm_start)("keep", CONVERGED)

    def step(self, p: Array, stages: int) -> bool:
        self._inputs[:] = p
        return self._recede(self._address, stages, *self._limits) != STALLED  # type: ignore[no-any-return]

    @np.errstate(all="ignore")
    def candidate(self) -> Candidate:
        kept, at = self._at.w, self._full.at(self._p)
        at.w.point[:] = kept.plan
        at("evaluate")
        status, message, algorithm = Status.optimal, "The optimality conditions hold.", ALGORITHM
        if kept.plan_outcome != CONVERGED:
            # The iterate obeys the dynamics to first order only. Its feedback law gives a path that does.
            at("differentiate"), at("activate")
            if at("make_definite", 0.0):
                at("roll_out")
            status, message, algorithm = (
                Status.feasible,
                "The real-time iterations ended.",
                "real-time iteration",
            )
        count = kept.plan_iterations
        found = SolvedPath(at, self._request).candidate(status, message, {"iterations": count})
        return replace(found, trace=(Part(algorithm, math.nan, count, at.w.cost),))
