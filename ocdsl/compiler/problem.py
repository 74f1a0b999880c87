"""The frozen form of a model, which every backend reads.

A `Problem` states, in CasADi SX expressions::

    minimise    objective(points, q, s, w, p)
    subject to  x' = dynamics(t, x, u, w, p)     (x+ in discrete time)
                path(t, x, u, w, p) <= 0 or == 0, and the boxes on x, u and w
                constraints(points, q, s, w, p) <= 0 or == 0

x are the states, u the controls, w the static unknowns (free durations among them) and p the
parameters. `points` are the states and controls at a few instants, q[i] is the integral (the sum, in
discrete time) of integrands[i], and s[i] is the maximum over time of peaks[i].

On a mesh of N intervals, a path constraint or a peak holds at nodes 0 to N, or at nodes 0 to N - 1 if it
involves a control. A point's control is that of the interval that starts there; at the end of a phase it
is that of the last interval.

What these equations cannot say, such as a dwell time, has a field of its own and is named in `features`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.errors import Source

if TYPE_CHECKING:
    from ocdsl.language.expr import Expr
    from ocdsl.language.model import DeclaredModel

    from .lowering import Scope

T = TypeVar("T")
ADDED = "(added) "
"""How the names of variables that the model does not declare, and the labels of their constraints, begin."""


@dataclass(frozen=True)
class Block:
    """Where one declared variable lies in a flat vector. Arrays are flattened in C order."""

    name: str
    start: int
    shape: tuple[int, ...]

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def slice(self) -> slice:
        return slice(self.start, self.start + self.size)


@dataclass(frozen=True)
class Layout:
    """The variables of one kind, in declared order."""

    blocks: tuple[Block, ...]

    @classmethod
    def of(cls, named_shapes: Iterable[tuple[str, tuple[int, ...]]]) -> Layout:
        blocks: list[Block] = []
        for name, shape in named_shapes:
            blocks.append(Block(name, blocks[-1].slice.stop if blocks else 0, shape))
        return cls(tuple(blocks))

    @cached_property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        """One label for each component, such as ``v`` or ``x[2]``."""
        return tuple(
            f"{block.name}[{', '.join(map(str, index))}]" if block.shape else block.name
            for block in self.blocks
            for index in np.ndindex(block.shape)
        )

    @cached_property
    def by_name(self) -> Mapping[str, Block]:
        return {block.name: block for block in self.blocks}

    def __iter__(self) -> Iterator[Block]:
        return iter(self.blocks)

    def __contains__(self, name: object) -> bool:
        return name in self.by_name

    def __getitem__(self, name: str) -> Block:
        return self.by_name[name]


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds that may depend on the parameters. An open side is infinite; a fixed value has both equal."""

    lower: ca.SX
    upper: ca.SX
    p: ca.SX

    @cached_property
    def _function(self) -> ca.Function:
        return ca.Function("box", [self.p], [ca.densify(self.lower), ca.densify(self.upper)])

    @cached_property
    def _numbers(self) -> tuple[Array, Array] | None:
        """The bounds, if no parameter enters them."""
        if not (self.lower.is_constant() and self.upper.is_constant()):
            return None
        lower, upper = (np.array(ca.DM(side).elements()) for side in (self.lower, self.upper))
        return lower, upper

    def at(self, p: Array) -> tuple[Array, Array]:
        """The lower and upper bounds as numbers."""
        if self._numbers is not None:
            return self._numbers[0].copy(), self._numbers[1].copy()
        lower, upper = self._function.call([p])
        return np.array(lower.nonzeros()), np.array(upper.nonzeros())


@dataclass(frozen=True, eq=False)
class Constraint:
    """``residual <= 0``, or ``residual == 0``, for a column of residuals."""

    residual: ca.SX
    equality: bool
    label: str
    """The user's name for it, or else its text."""
    source: Source | None = None
    algebraic: bool = False
    """Whether this is the equation of a DAE, which determines the algebraic variables."""


@dataclass(frozen=True, eq=False)
class Point:
    """An instant at which the cost or a constraint reads the trajectory."""

    phase: int
    fraction: float
    """How far into its phase it lies, from 0 to 1. The end of a phase is read before its jump."""
    x: ca.SX
    u: ca.SX


@dataclass(frozen=True, eq=False)
class Phase:
    """A span of time with one set of dynamics. A model without phases has exactly one."""

    name: str
    start: ca.SX
    duration: ca.SX
    """Of w and p. It is the number of stages in discrete time, and infinite for an infinite horizon."""
    dynamics: ca.SX
    integrands: ca.SX
    """One row for each q, not yet discounted (the schemes do that), and zero outside its own phase."""
    peaks: ca.SX
    """One row for each s; minus infinity outside its own phase."""
    path: tuple[Constraint, ...]
    state_box: Box
    control_box: Box
    jump: ca.SX | None = None
    """The state with which the next phase starts, of (t, x, u, w, p) at the end of this one."""
    folded: tuple[Constraint, ...] = ()
    """The user's constraints that the boxes already hold. They are kept for their names alone."""


@dataclass(frozen=True, eq=False)
class Ordering:
    """Declared limits that depend on parameters, so that only a solve can tell whether they are sound."""

    box: Box
    complaint: str
    source: Source | None


@dataclass(frozen=True, eq=False)
class Dwell:
    """Each run of a finite control lasts its time, but the last, and a first one that continues `before`."""

    control: str
    """The label of one component."""
    times: ca.SX
    """Of p: one for each of the control's values."""
    before: float | None


@dataclass(frozen=True)
class SwitchCount:
    """A static unknown equals the number of a control's changes, from `before` on. Both are labels."""

    control: str
    count: str
    before: float | None = None


@dataclass(frozen=True, eq=False)
class Delay:
    """An added control equals `source` at the time t - lag, or at the start if that is later.

    The expressions that use it read the history in its place until then.
    """

    name: str
    source: ca.SX
    """Of x and u."""
    lag: ca.SX
    """Of w and p."""
    of: str
    """The name of the delayed variable."""


@dataclass(frozen=True)
class Memory:
    """An added state of a discrete-time model, with the name of the variable that it remembers.

    A "previous" one holds the last stage's value, and the "delay" ones hold earlier values, latest first. A
    "next" one holds the value that was announced for this stage, and starts free.
    """

    state: str
    of: str
    kind: str


@dataclass(frozen=True, eq=False)
class Soft:
    """A soft constraint, whose penalty is already part of the objective."""

    label: str
    violation: Expr
    phase: int | None
    at_end: bool
    """Whether it counts at the last node of a discrete-time model too."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A compiled model. See the module's docstring for the mathematics.

    Constraints that are plain bounds are already folded into the boxes. Algebraic variables are the last
    `nz` entries of u, and their equations are path constraints. A control whose rate is used has become a
    state, with that rate as a new control. A maximised cost has been negated.
    """

    name: str
    model: DeclaredModel
    """A private copy of the model, for typesetting and for sending to other processes."""
    states: Layout
    controls: Layout
    statics: Layout
    parameters: Layout
    t: ca.SX
    x: ca.SX
    u: ca.SX
    w: ca.SX
    p: ca.SX
    q: ca.SX
    s: ca.SX
    phases: tuple[Phase, ...]
    points: tuple[Point, ...]
    """The first is the start, and the second is the end."""
    objective: ca.SX
    sign: float
    """The user's cost is ``sign * objective``."""
    constraints: tuple[Constraint, ...]
    initial: Box
    """Bounds on the first state, within the state's own bounds; likewise `final` on the last."""
    final: Box
    static_box: Box
    control_values: tuple[Array | None, ...]
    """For each component of u, its finite set in rising order, if it has one."""
    nz: int
    stages: int | None
    """The number of stages of a discrete-time model with a finite horizon."""
    discrete: bool
    infinite: bool
    discount: ca.SX
    """The rate, of p. Integrands are weighted with exp(-discount * t), in discrete time too."""
    defaults: Array
    """The declared values of the parameters."""
    guesses: Mapping[str, object]
    """The declared guesses by name; backends read them through `Request.guess`."""
    folded: tuple[Constraint, ...] = ()
    """As `Phase.folded`, for the ends and the static unknowns."""
    orderings: tuple[Ordering, ...] = ()
    data: Mapping[str, Array] = field(default_factory=dict)
    """The parameters and series whose values are bound into the expressions, and so are not in p."""
    integers: frozenset[str] = frozenset()
    """The names of the controls and static unknowns that take whole numbers."""
    finite_sets: Mapping[str, Array] = field(default_factory=dict)
    """By name, the values of the static unknowns that have a finite set."""
    dwells: tuple[Dwell, ...] = ()
    switch_counts: tuple[SwitchCount, ...] = ()
    delays: tuple[Delay, ...] = ()
    memories: tuple[Memory, ...] = ()
    soft: tuple[Soft, ...] = ()
    unguessed: frozenset[str] = frozenset()
    """The names of the free durations whose guess is only a default."""
    scope: Scope | None = None
    """How the model's expressions were lowered, for reading more of them from a solution."""
    _cache: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @property
    def nx(self) -> int:
        return self.states.size

    @property
    def nu(self) -> int:
        return self.controls.size

    @property
    def nw(self) -> int:
        return self.statics.size

    @cached_property
    def nq(self) -> int:
        return self.q.numel()

    @cached_property
    def ns(self) -> int:
        return self.s.numel()

    @cached_property
    def integer_controls(self) -> Array:
        """A mask of the components of u that take whole numbers; likewise `integer_statics` of w."""
        return np.array([b.name in self.integers for b in self.controls for _ in range(b.size)], dtype=bool)

    @cached_property
    def integer_statics(self) -> Array:
        return np.array([b.name in self.integers for b in self.statics for _ in range(b.size)], dtype=bool)

    @cached_property
    def static_values(self) -> tuple[Array | None, ...]:
        """As `control_values`, for w."""
        return tuple(self.finite_sets.get(b.name) for b in self.statics for _ in range(b.size))

    @cached_property
    def features(self) -> dict[str, str]:
        """What a backend must know of, lest it solve another problem, each with the reason to refuse."""
        unlisted = [b.name for b in self.controls if self.control_values[b.start] is None]
        whole = [n for n in (*unlisted, *self.statics.by_name) if n in self.integers or n in self.finite_sets]
        start = float(self.phases[0].start) if self.phases[0].start.is_constant() else 0.0
        found = {
            "integers": whole and f"it cannot keep {', '.join(whole)} to whole numbers or to a set of values",
            "dwell": self.dwells and f"it cannot keep the dwell time of {self.dwells[0].control}",
            "switches": self.switch_counts
            and f"it cannot count the switches of {self.switch_counts[0].control} in continuous time",
            "delays": self.delays and f"it cannot take the delay of {self.delays[0].of} in continuous time",
            "start": start and f"it needs a horizon that starts at 0, not at {start:g}",
        }
        return {name: str(reason) for name, reason in found.items() if reason}

    @property
    def stage_arguments(self) -> list[ca.SX]:
        return [self.t, self.x, self.u, self.w, self.p]

    @cached_property
    def point_states(self) -> ca.SX:
        """The states of all points, stacked in their order; likewise `point_controls`."""
        return ca.vertcat(*(point.x for point in self.points))

    @cached_property
    def point_controls(self) -> ca.SX:
        return ca.vertcat(*(point.u for point in self.points))

    @property
    def boundary_arguments(self) -> list[ca.SX]:
        return [self.point_states, self.point_controls, self.q, self.s, self.w, self.p]

    @cached_property
    def free_time(self) -> bool:
        return any(self.nw and ca.depends_on(phase.duration, self.w) for phase in self.phases)

    def stage_function(self, *outputs: ca.SX) -> ca.Function:
        """A function of (t, x, u, w, p) with dense outputs."""
        return ca.Function("stage", self.stage_arguments, [ca.densify(ca.SX(o)) for o in outputs])

    def boundary_function(self, *outputs: ca.SX) -> ca.Function:
        """A function of (point_states, point_controls, q, s, w, p) with dense outputs."""
        return ca.Function("boundary", self.boundary_arguments, [ca.densify(ca.SX(o)) for o in outputs])

    def phase_times(self, w: Array, p: Array) -> Array:
        """The start of each phase, and then the final time."""

        def build() -> ca.Function | list[float]:
            ends = ca.densify(ca.vertcat(self.phases[0].start, *(a.start + a.duration for a in self.phases)))
            if ends.is_constant():
                return list(ca.DM(ends).nonzeros())
            return ca.Function("times", [self.w, self.p], [ends])

        times = self.cached("phase times", build)
        return np.array(times if isinstance(times, list) else times.call([w, p])[0].nonzeros())

    def lags(self, w: Array, p: Array) -> Array:
        """How long each of the `delays` is."""
        lags = [ca.densify(ca.vertcat(ca.SX(0, 1), *(delay.lag for delay in self.delays)))]
        function = self.cached("lags", lambda: ca.Function("lags", [self.w, self.p], lags))
        return np.array(function.call([w, p])[0].nonzeros())

    def discount_rate(self, p: Array) -> float:
        rate = self.cached("discount", lambda: ca.Function("rate", [self.p], [self.discount]))
        return float(rate.call([p])[0])

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Build something once for this problem: an analysis, a transcription, native code.

        The 256 entries used last are kept, so that memory stays bounded over a long session.
        """
        value = self._cache.pop(key) if key in self._cache else build()
        self._cache[key] = value
        if len(self._cache) > 256:
            del self._cache[next(iter(self._cache))]
        return value  # type: ignore[no-any-return]


def stack(constraints: tuple[Constraint, ...] | list[Constraint]) -> tuple[ca.SX, Array, list[Constraint]]:
    """All residuals in one column, a mask of the equalities, and the constraint that owns each row."""
    owners = [c for c in constraints for _ in range(c.residual.numel())]
    residual = ca.vertcat(ca.SX(0, 1), *(c.residual for c in constraints)) if constraints else ca.SX(0, 1)
    return residual, np.array([c.equality for c in owners], dtype=bool), owners


def row_slices(constraints: tuple[Constraint, ...]) -> list[tuple[str, slice]]:
    """Each constraint's label, and where its rows lie in the column that `stack` gives."""
    ends = np.cumsum([0, *(c.residual.numel() for c in constraints)]).tolist()
    return [(c.label, slice(a, b)) for c, a, b in zip(constraints, ends, ends[1:], strict=False)]
