"""OP, SOP and SOPMS, and the dichotomy on z that brings in the constraints."""

import math

import numpy as np

from ocdsl.arrays import Array

from ..progress import Progress
from ..rollouts.calibration import Calibration
from ..rollouts.rollout import Rollouts, ScoredPlan
from .cells import Tree, covering_width

DEPTH_FACTOR = 5.0
"""SOP goes down to the depth DEPTH_FACTOR * sqrt(n) after n expansions, as in the paper."""
LEVELS = 12
"""The most values of z that the dichotomy tries, which narrows z to 1e-3 of the cost's scale or less."""
FIRST_BATCH = 10
"""SOPMS doubles its effort at a step, from at least this many nodes, until the cost stops falling."""
NARROWEST = 0.05
"""The least side of a cell that SOPMS starts from, so that a control on its bound can still leave it."""
SLICE_WORK = 100_000_000
"""About this many instructions run between two looks at the clock."""


def split_priority(rollouts: Rollouts, lipschitz: Array, calibration: Calibration) -> Array:
    """How much each axis matters to SOP, whose search depends on the order of its splits.

    Controls of one step that matter about equally are split together. With constraints, early steps go
    first: a violation is a maximum over time, which no later control can undo.
    """
    table, top = rollouts.table, rollouts.space.top
    effect = (lipschitz[:, 0] / calibration.cost_scale + lipschitz[:, 1]) * top
    # A gradient of zero may only mean that the trials lay on a plateau.
    effect = np.maximum(effect, 0.02 * effect.max(initial=0) or 1.0)
    of_step = np.zeros(len(table.addresses))
    np.maximum.at(of_step, table.row[rollouts.is_control], effect[rollouts.is_control])
    effect = np.where(rollouts.is_control & (9 * effect > of_step[table.row]), of_step[table.row], effect)
    return effect / top * np.exp(-2.0 * rollouts.chain.constrained * table.row / len(table.addresses))  # type: ignore[no-any-return]


class TreeSearch:
    """One of the three methods. Its tree over the whole space is kept from one z to the next."""

    def __init__(
        self,
        method: str,
        progress: Progress,
        calibration: Calibration,
        lipschitz: Array,
        budget: int,
        tol: float,
    ) -> None:
        self.method, self.progress, self.budget, self.tol = method, progress, budget, tol
        self.rollouts = rollouts = progress.rollouts
        self.constrained, self.cost_scale = rollouts.chain.constrained, calibration.cost_scale
        if method == "op":
            priority = lipschitz[:, 0] / self.cost_scale + lipschitz[:, 1]
        else:
            priority = split_priority(rollouts, lipschitz, calibration)
        sizes = (budget * (LEVELS if self.constrained else 1), budget if method == "sopms" else 0)
        self.whole, self.local = (Tree(rollouts, n, self.cost_scale, lipschitz, priority) for n in sizes)
        self.whole.set_whole_root()
        self.levels = 0
        self.best = rollouts.best
        self.found: list[ScoredPlan] = []
        """The outcome at each z, feasible or not."""
        self._z = 0.0
        self._slice = max(1, SLICE_WORK // (rollouts.chain.work + 500))

    def run(self) -> None:
        if self.constrained:
            self._bisect()
        else:
            self._minimise(0.0, -math.inf)
        self.best = self.rollouts.best

    def _bisect(self) -> None:
        """Find the least z at which ``max(cost - z, violation)`` can be brought to zero.

        The upper end is the best feasible cost, and the lower end is found by striding down from it. A
        failure at z proves nothing, so when a later search gets below the lower end, the stride resumes.
        """
        low, stride = math.inf, self.cost_scale
        while self.levels < LEVELS and not (self.progress.monitor.stop or self.whole.enumerated):
            best = self.rollouts.best
            if not best.feasible:
                self._minimise(math.inf, 0.0)
                continue
            bracketed = low < best.cost
            z = (low + best.cost) / 2 if bracketed else best.cost - stride
            self._minimise(z, 0.0)
            if self.rollouts.best.cost > z:
                low, stride = z, min(stride, 2 * (best.cost - z))
            elif not bracketed:
                stride *= 2

    def _auxiliary(self, plan: ScoredPlan) -> float:
        if math.isinf(plan.cost):
            return math.inf
        return max((plan.cost - self._z) / self.cost_scale, plan.violation)

    def _minimise(self, z: float, enough: float) -> None:
        """Spend the budget on the auxiliary problem at z, or less once its cost is down to `enough`."""
        self.levels += 1
        self._z = z
        self.whole.set_level(z)
        limit = self.progress.nodes + self.budget
        if self.method != "sopms":
            self._grow(self.whole, self.budget, enough)
            self.found.append(self.whole.incumbent)
            return
        self._grow(self.whole, self.budget // 4, enough)
        self.local.set_level(z, reorder=False)
        plan = min([self.whole.incumbent, self.rollouts.best, *self.found], key=self._auxiliary)
        while not self.whole.enumerated:
            before = self._auxiliary(plan)
            plan = self._recede(plan, limit, enough)
            if not self._auxiliary(plan) < before - self.tol:
                break
        if self.constrained and self._auxiliary(plan) > enough:
            # The passes have stalled, perhaps on the wrong side of an obstacle: look further afield.
            self._grow(self.whole, limit - self.progress.nodes, enough)
        self.found.append(min(plan, self.whole.incumbent, key=self._auxiliary))

    def _recede(self, plan: ScoredPlan, limit: int, enough: float) -> ScoredPlan:
        """One pass of SOPMS: at each step, search the steps from there on, around the best plan.

        The rows before the step carry the cost and the violation gathered so far, so those still count.
        Free starts and static unknowns are never frozen.
        """
        table, space = self.rollouts.table, self.rollouts.space
        steps = np.unique(table.row).tolist()
        # On a small budget, skip steps: a tree must get through its axes once to be of any use.
        steps = steps[:: 1 + len(steps) * space.size // (4 * self.budget)]
        for done, step in enumerate(steps):
            left = limit - self.progress.nodes
            if left <= 0 or self.progress.monitor.stop or self._auxiliary(plan) <= enough:
                break
            point, frozen = plan.point, self.rollouts.is_control & (table.row < step)
            # The first split of these sides tries the nearer bound itself, where optimal controls often lie.
            widths = np.where(frozen, 0, np.maximum(3 * np.minimum(point, 1 - point), NARROWEST))
            if space.values.size:
                radius = np.where(frozen, 0, np.maximum(point, space.top - point))
                widths = np.where(space.finite, covering_width(radius), widths)
            self.local.set_root(point, widths)
            self._grow_until_stalled(min(left, max(FIRST_BATCH, 2 * left // (len(steps) - done))), enough)
            plan = self.local.incumbent
        return plan

    def _grow_until_stalled(self, nodes: int, enough: float) -> None:
        """Grow the local tree in batches that double, until one brings no more than `tol`."""
        batch, before = max(FIRST_BATCH, self.rollouts.space.size), math.inf
        while nodes > 0:
            done = self._grow(self.local, min(batch, nodes), enough)
            after = self._auxiliary(self.local.incumbent)
            if done < batch or before - after <= self.tol:
                return
            nodes, batch, before = nodes - done, 2 * batch, after

    def _grow(self, tree: Tree, nodes: int, enough: float) -> int:
        """Expand some nodes, in slices that keep the history fine and the clock in view."""
        reach, left = 0.0 if self.method == "op" else DEPTH_FACTOR, nodes
        while left > 0 and not self.progress.monitor.stop:
            wanted = min(left, self._slice, 100 + self.progress.nodes // 4)
            done = tree.grow(wanted, reach, enough)
            self.progress.add(done)
            left -= done
            if done < wanted:
                break
        return nodes - left
