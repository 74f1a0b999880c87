"""What follows the tree: sharing out the refining rollouts, and the tolerance that equalities end with."""

import numpy as np

from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Problem

from ..rollouts.calibration import ConstraintScales
from ..rollouts.rollout import Rollouts, ScoredPlan
from ..tree.search import TreeSearch
from .annealing import anneal
from .evolution import NEAR, refine

AGREEMENT = 1e-6
"""Two costs count as one within this part of the cost's scale, which the tree reaches on a smooth model."""
LOOSE = 5
"""An equality is tightened if the trials moved it this many times further than the plan does."""


def improve(problem: Problem, search: TreeSearch, allowance: int, seed: int) -> None:
    """Share some rollouts between annealing, which crosses jumps, and the strategy, which follows valleys."""
    progress, rollouts, facts = search.progress, search.rollouts, structure(problem)
    finite, smooth = rollouts.space.finite, facts.smooth and not rollouts.chain.constrained

    def left() -> int:
        return allowance - progress.refining_rollouts

    def follow(plans: list[ScoredPlan]) -> None:
        starts = np.array([plan.point for plan in plans])
        refine(progress, starts, search.cost_scale, left(), search.tol, seed, smooth)

    if finite.any() or facts.running_jumps:
        anneal(progress, search.cost_scale, allowance if finite.all() else allowance // 2, seed)
    follow([rollouts.best, *([] if finite.any() else search.found)])
    # If runs from all over the box end where the tree did, a third method would hardly do better.
    agreed = search.best.feasible and rollouts.best.cost > search.best.cost - AGREEMENT * search.cost_scale
    if (
        not (finite.any() or agreed) and left() > allowance // 4
    ):  # the runs have settled, perhaps in a poor basin
        settled = rollouts.best
        anneal(progress, search.cost_scale, 2 * left() // 3, seed + 1)
        if rollouts.best.rank < (max(settled.violation, 0.0), settled.cost - search.tol * search.cost_scale):
            follow([rollouts.best])


def loosen(rollouts: Rollouts, limits: ConstraintScales, plan: ScoredPlan, refined: bool) -> float:
    """Judge a plan by a wider tolerance, and return that."""
    tolerance = limits.impose(rollouts, None, refined)
    rollouts(plan.point)
    return tolerance


def tighten(search: TreeSearch, limits: ConstraintScales, allowance: int, seed: int) -> float | None:
    """Meet the equalities that wide bounds left loose. Returns the new tolerance, if that works."""
    rollouts, plan = search.rollouts, search.rollouts.best
    tight = limits.along(rollouts, plan.point)
    if (shrink := float((tight.scales / limits.scales).min(initial=1))) > 1 / LOOSE:
        return None
    tolerance = tight.impose(rollouts, None, True)
    rollouts(plan.point)
    # The plan is small against the bounds, and so are the steps and the costs that matter now.
    scale = min(search.cost_scale, abs(plan.cost) or np.inf)
    refine(search.progress, plan.point[None], scale, allowance, search.tol, seed, False, NEAR * shrink)
    found = rollouts.best.rank < (0.0, plan.cost + scale)
    if not found:
        loosen(rollouts, limits, plan, True)
    search.progress.restart()
    return tolerance if found else None
