"""The backend's face to the core. It imports Numba only when it solves."""

from collections.abc import Mapping

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Backend, Candidate, Feedback, Fit, Request
from ocdsl.backends.hjb.setup.form import form_of
from ocdsl.backends.hjb.setup.scope import outline, refusals
from ocdsl.compiler.problem import Problem

from .options import HjbOptions


class HjbBackend(Backend[HjbOptions]):
    """Dynamic programming on a grid of states, after Kalise, Kröner and Kunisch."""

    name = "hjb"
    methods = ("policy_iteration", "value_iteration")
    options = HjbOptions
    searches_globally = True
    features = frozenset({"start"})
    dimensional = ("domain", "dt", "periodic")

    def refusals(self, problem: Problem, request: Request[HjbOptions]) -> list[str]:
        return refusals(problem, request)

    def solve(self, problem: Problem, request: Request[HjbOptions]) -> Candidate:
        from .solve import solve

        return solve(problem, request)

    def fit(self, problem: Problem) -> Fit:
        if problem.infinite:
            return Fit(90, "the horizon is infinite")
        if outline(problem).changes:
            return Fit(5, "a grid takes the model once it is rewritten")
        first, last = problem.initial.at(problem.defaults)
        if not (first == last).any() and not form_of(problem).stops and np.isfinite(last - first).all():
            return Fit(90, "the model has no start, so it gets a feedback law too")
        return Fit(30 if problem.nx <= 3 else 10, "a grid searches the whole of its domain in few states")

    def load_feedback(self, arrays: Mapping[str, Array]) -> Feedback:
        from ocdsl.backends.hjb.feedback.storage import from_arrays

        return from_arrays(arrays)
