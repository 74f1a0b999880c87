"""What the planning backend takes."""

from ocdsl.backend import Backend, Candidate, Fit, Request
from ocdsl.compiler.problem import Problem

from .options import PlanningOptions
from .rollouts.algebraics import unsolvable_algebraics
from .rollouts.bounds import too_many_integers, unbounded


class PlanningBackend(Backend[PlanningOptions]):
    """The optimistic planning methods of Bokanowski, Gammoudi and Zidani (2022)."""

    name = "planning"
    methods = ("sopms", "sop", "op")
    options = PlanningOptions
    searches_globally = True
    features = frozenset({"integers", "start"})
    dimensional = ("lipschitz",)

    def refusals(self, problem: Problem, request: Request[PlanningOptions]) -> list[str]:
        if problem.infinite:
            return ["the horizon is infinite, and a tree plans a finite sequence of controls"]
        reasons = [unsolvable] if (unsolvable := unsolvable_algebraics(problem)) else []
        reasons += too_many_integers(problem, request.p)
        if request.pure:
            reasons += unbounded(problem, request.p)
            if request.options.refine:
                reasons.append(
                    "refine=True adds methods that are not in the paper, and pure=True allows none"
                )
        return reasons

    def fit(self, problem: Problem) -> Fit:
        return Fit(30, "a tree search needs no derivatives")

    def solve(self, problem: Problem, request: Request[PlanningOptions]) -> Candidate:
        from .planner import plan  # it imports Numba

        return plan(problem, request)
