"""A tree of cells: its memory, and the calls into the native loop."""

import math

import numpy as np

from ocdsl.arrays import Array
from ocdsl.errors import ModelError
from ocdsl.limits import memory_bytes

from ..rollouts.kernels import evaluate
from ..rollouts.rollout import Rollouts, ScoredPlan
from ..rollouts.stages import StageChain
from . import kernels

_LEAVES_A_NODE = 12  # three pushes, and a heap that doubles leaves as much again behind, twice over
_ROOT_COUNTS = np.zeros(6, dtype=np.int64)
_ROOT_COUNTS[[kernels.CENTRES, kernels.USED, kernels.DEEPEST]] = 1, kernels.FAN, -1
_SPLITS_AN_AXIS = math.ceil(math.log(3 / kernels.FINEST, 3))


def check_memory(chain: StageChain, axes: int, budget: int, trees: int) -> None:
    """Refuse a budget that, spent this many times over, might not fit."""
    table, node = 8 * chain.width * len(chain.clock), 8 * trees * (axes + 3 * _LEAVES_A_NODE)
    available = memory_bytes()
    if (fitting := (available * 4 // 5 - table) // node) < budget:
        remedy = (
            f"Give a budget of at most {fitting:,}, or fewer steps." if fitting > 0 else "Use fewer steps."
        )
        raise ModelError(
            f"A budget of {budget:,} nodes needs up to {(table + budget * node) // 2**20:,} MB of memory, "
            f"and this machine has {available // 2**20:,} MB. {remedy}"
        )


class Tree:
    """Room for `nodes` expansions. The system lends the memory only as it is used."""

    def __init__(self, rollouts: Rollouts, nodes: int, cost_scale: float, lipschitz: Array, priority: Array):
        self.rollouts = rollouts
        size = rollouts.space.size
        depths = min(nodes, size * _SPLITS_AN_AXIS) + 2
        self.arrays = kernels.TreeArrays(
            centres=np.empty((nodes + 1, size)),
            arena=np.empty((_LEAVES_A_NODE * nodes + 4 * depths, 3)),
            heaps=np.zeros((depths, 3), dtype=np.int64),
            axis=np.empty(depths, dtype=np.int64),
            shift=np.empty(depths),
            slack=np.empty((depths, 2)),
            widths=np.empty(size),
            priority=np.ascontiguousarray(priority, dtype=float),
            lipschitz=np.ascontiguousarray(lipschitz, dtype=float),
            level=np.array([0.0, 1 / cost_scale]),
            incumbent=np.empty(size + 2),
            counts=np.zeros(6, dtype=np.int64),
        )

    def set_root(self, centre: Array, widths: Array) -> None:
        """Start again from one cell. Python does this, since one more kernel would take long to compile."""
        arrays, table, incumbent = self.arrays, self.rollouts.table, self.arrays.incumbent
        arrays.centres[0], arrays.widths[:] = centre, widths
        evaluate(table, arrays.centres[:1], incumbent[None, :2])
        incumbent[2:] = table.point
        arrays.heaps[: self.depth + 1] = 0
        arrays.heaps[0], arrays.arena[0] = (0, 1, kernels.FAN), (incumbent[0], incumbent[1], 1.0)
        arrays.counts[:] = _ROOT_COUNTS
        kernels.grow(table, arrays, 0, 0.0, 0.0)

    def set_whole_root(self) -> None:
        space = self.rollouts.space
        self.set_root(space.middle, np.where(space.finite, covering_width(space.top - space.middle), 1.0))

    def grow(self, nodes: int, reach: float, enough: float) -> int:
        room = len(self.arrays.centres) - 1 - self.nodes
        return int(kernels.grow(self.rollouts.table, self.arrays, min(nodes, room), reach, enough))

    def set_level(self, z: float, reorder: bool = True) -> None:
        """Rank the leaves for another z. A tree that is about to get a new root needs no `reorder`."""
        changed, self.arrays.level[0] = z != self.arrays.level[0], z
        if changed and reorder:
            kernels.reorder(self.arrays)

    @property
    def nodes(self) -> int:
        return int(self.arrays.counts[kernels.NODES])

    @property
    def depth(self) -> int:
        return int(self.arrays.counts[kernels.DEEPEST])

    @property
    def incumbent(self) -> ScoredPlan:
        return ScoredPlan.of(self.arrays.incumbent)

    @property
    def enumerated(self) -> bool:
        """Whether every leaf is a single point, as happens when all axes are small finite sets."""
        arrays = self.arrays
        splittable = arrays.heaps[: self.depth + 1, kernels.SIZE][arrays.axis[: self.depth + 1] >= 0]
        return bool(self.rollouts.space.finite.all() and not splittable.any())

    def lower_bound(self, prune: bool) -> float:
        """The least cost that the constants allow in any cell; with `prune`, in any that may be feasible."""
        bound = math.inf
        for depth in range(self.depth + 1):
            start, size, _ = self.arrays.heaps[depth]
            leaves = self.arrays.arena[start : start + size, :2]
            if np.isposinf(leaves).any():
                return -math.inf  # nothing is known about the cell of a lost rollout
            cost, violation = (leaves - self.arrays.slack[depth]).T
            bound = min(bound, float(cost[(violation <= 1e-12) | (not prune)].min(initial=math.inf)))
        return bound


def covering_width(radius: Array) -> Array:
    """The least power of three that holds every index within `radius` of a centre."""
    return 3.0 ** np.ceil(np.log(2 * radius + 1) / math.log(3) - 1e-9)
