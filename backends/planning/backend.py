"""What the planning backend takes."""

from ocdsl.backend import Backend, Candidate, Fit, Request
from ocdsl.compiler.problem import Problem

from .options import PlanningOptions
from .rollouts.bounds import unbounded


class PlanningBackend(Backend[PlanningOptions]):
    """The optimistic planning methods of Bokanowski, Gammoudi and Zidani (2022)."""

    name = "planning"
    methods = ("sopms", "sop", "op")
    options = PlanningOptions
    searches_globally = True

    def refusals(self, problem: Problem, request: Request[PlanningOptions]) -> list[str]:
        if problem.infinite:
            return ["the horizon is infinite, and a tree plans a finite sequence of controls"]
        if problem.nz:
            names = ", ".join(map(repr, problem.controls.labels[-problem.nz :]))
            return [f"a rollout cannot solve for the algebraic variables ({names})"]
        return unbounded(problem, request.p)

    def fit(self, problem: Problem) -> Fit:
        return Fit(30, "the controls are bounded, and a tree search needs no derivatives")

    def solve(self, problem: Problem, request: Request[PlanningOptions]) -> Candidate:
        from .planner import plan  # it imports Numba

        return plan(problem, request)
