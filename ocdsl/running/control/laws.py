"""The feedback laws of `simulate`: from the plant's state at the start of a step to its controls.

A control whose rate the model uses is a state of the plant. A law may set that state, so that what it decides
from a measurement acts at once.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import ADDED, Problem
from ocdsl.compiler.sx import symbols_used
from ocdsl.errors import ModelError
from ocdsl.numerics.native.rows import RowFunction

_CORRECTIONS = 3  # Gauss-Newton steps from a state that is one disturbance away


def declared_states(problem: Problem) -> int:
    """How many of a problem's states, the first, are the user's."""
    return sum(each.variable.size for each in problem.model._of("state"))


class Law:
    """Any ``f(x, t)``. It sees all the problem's states, and returns its controls, rates among them."""

    def __init__(
        self,
        problem: Problem,
        control: Callable[..., Any],
        sense: Callable[[Array], Array],
        w: Array,
        p: Array,
    ):
        self.problem, self.control, self.sense, self.w, self.p = problem, control, sense, w, p
        self.seconds: list[float] = []
        self.own = declared_states(problem)
        suffix = ".next" if problem.discrete else ".dot"
        pairs = [
            (block.start + i, problem.controls[block.name + suffix].start + i, block.start + i)
            for block in problem.states
            if block.name + suffix in problem.controls and not block.name.startswith(ADDED)
            for i in range(block.size)
        ]
        promised = [  # a finite control stays a control, and an added state holds what was announced for it
            (
                problem.states[m.state].start + i,
                problem.controls[m.state + suffix].start + i,
                problem.nx + problem.controls[m.of].start + i,
            )
            for m in problem.memories
            if m.kind == "next"
            for i in range(problem.states[m.state].size)
        ]
        self.held, self.rates, self.sources = np.array(pairs + promised, dtype=int).reshape(-1, 3).T
        """Where the controls with a rate lie among the states, their rates among the controls, and
        their values among both."""
        self.sets = self.sources >= problem.nx
        """Which of those states the law sets."""

    @property
    def plant(self) -> Problem:
        """The problem whose dynamics the plant follows."""
        return self.problem

    def __call__(self, t: float, later: float, x: Array) -> Array:
        """The controls; the algebraic variables may be NaN."""
        return self._kept_promises(x, self._all_controls(self.sense(x), t))

    def _kept_promises(self, x: Array, u: Array) -> Array:
        finite = self.sources >= self.problem.nx
        x[self.held[finite]] = u[self.rates[finite]] = u[self.sources[finite] - self.problem.nx]
        return u

    def _all_controls(self, x: Array, t: float) -> Array:
        problem, free = self.problem, self.problem.nu - self.problem.nz
        labels = problem.controls.labels[:free]
        asked = [i for i, label in enumerate(labels) if not label.startswith(ADDED)]
        answer = self._ask([labels[i] for i in asked], (len(asked), free, problem.nu), x, t)
        u = np.concatenate([np.zeros(free), np.full(problem.nz, np.nan)])
        u[asked if len(answer) == len(asked) else slice(len(answer))] = answer
        return u

    def _ask(self, labels: Any, counts: tuple[int, ...], *arguments: Any, **more: Any) -> Array:
        start = time.perf_counter()
        answer = self.control(*arguments, **more)
        self.seconds.append(time.perf_counter() - start)
        try:
            u = np.ravel(np.asarray(answer, dtype=float))
        except (TypeError, ValueError):
            u = None
        if u is None or answer is None or len(u) not in counts:
            raise ModelError(f"The control must return ({', '.join(labels)}), not {answer!r}.")
        return u

    def _settable(self) -> Array:
        """In discrete time, a plant that itself needs ``u.next`` has to be given that, and not u."""
        problem = self.problem
        needed = symbols_used(problem.phases[0].dynamics[: self.own], problem.u)
        return ~(needed[self.rates] & problem.discrete)


class ControllerLaw(Law):
    """A `Controller`. It maps the user's states to the user's controls, and hears what was applied."""

    def __init__(
        self,
        problem: Problem,
        control: Callable[..., Any],
        sense: Callable[[Array], Array],
        w: Array,
        p: Array,
    ):
        super().__init__(problem, control, sense, w, p)
        self.sets, phase = self._settable(), problem.phases[0]
        names = [each.variable.name for each in problem.model._of("control")]
        blocks = [
            (problem.states[n], 0) if n in problem.states else (problem.controls[n], problem.nx)
            for n in names
        ]
        self._places = np.concatenate([first + np.arange(b.start, b.start + b.size) for b, first in blocks])
        self._labels = [(problem.states.labels + problem.controls.labels)[i] for i in self._places]
        self._box = np.hstack([phase.state_box.at(p), phase.control_box.at(p)])[:, self._places]
        self._named = {block.name: block.slice for block, first in blocks if not first}
        self._applied: Any = None
        self._before: Array | None = None

    @property
    def plant(self) -> Problem:
        """In continuous time a control is held, and its rate is only read by the cost and the constraints."""
        problem = self.problem
        if problem.discrete or not len(self.held):
            return problem

        def build() -> Problem:
            dynamics = [ca.SX(phase.dynamics) for phase in problem.phases]
            for each in dynamics:
                each[self.held.tolist()] = 0
            phases = tuple(
                replace(phase, dynamics=f) for phase, f in zip(problem.phases, dynamics, strict=True)
            )
            return replace(problem, phases=phases, _cache={})

        return problem.cached("controls held", build)

    def __call__(self, t: float, later: float, x: Array) -> Array:
        problem = self.problem
        if self._before is None:
            self._before, self._applied = (
                x[self.held],
                {n: x[part] for n, part in self._named.items()} or None,
            )
        wanted = self._ask(
            self._labels, (len(self._labels),), self.sense(x)[: self.own], t, applied=self._applied
        )
        clipped = np.clip(wanted, *self._box)
        self._applied = clipped if (clipped != wanted).any() else None
        both = np.concatenate([x, np.zeros(problem.nu - problem.nz), np.full(problem.nz, np.nan)])
        both[self._places] = clipped
        u, now = both[problem.nx :], both[self.sources]
        u[self.rates] = now if problem.discrete else (now - self._before) / (later - t)
        x[self.held[self.sets]], self._before = now[self.sets], now
        return u


class PolicyLaw(Law):
    """A solution's policy, in discrete time. It gives ``u.next``, so it decides each u a stage ahead.

    That decision depends on the state only through where it leads. So it is asked again once that is
    measured, at the state a stage before that would have led there.
    """

    def __init__(
        self,
        problem: Problem,
        control: Callable[..., Any],
        sense: Callable[[Array], Array],
        w: Array,
        p: Array,
    ):
        super().__init__(problem, control, sense, w, p)
        self.sets, after = self._settable(), problem.phases[0].dynamics[: self.own]
        self._advance = RowFunction(
            problem.stage_function(after, ca.jacobian(after, problem.x[: self.own]).T)
        )
        self._solution, self._last = control.__self__, None  # type: ignore[attr-defined]

    def __call__(self, t: float, later: float, x: Array) -> Array:
        seen, solution, own = self.sense(x), self._solution, self.own
        if self._last is not None:
            then, before, u = self._last
            p = solution.p if solution.problem is self.problem else self.p
            for _ in range(_CORRECTIONS):
                after, jacobian = self._advance(np.array([then]), before, u, self.w, p)
                if np.isfinite(jacobian).all() and np.isfinite(after).all():
                    before[:own] += np.linalg.lstsq(jacobian.reshape(own, own), seen[:own] - after[0], 1e-9)[
                        0
                    ]
            before = np.clip(before, *(solution.candidate.feedback.domain or (-np.inf, np.inf)))
            decided = np.ravel(self.control(before, then))[self.rates]
            decided = np.clip(
                decided, *(side[self.held] for side in self.problem.phases[0].state_box.at(self.p))
            )
            usable = self.sets & np.isfinite(decided)
            usable &= self.sources < self.problem.nx
            x[self.held[usable]] = seen[self.held[usable]] = decided[usable]
        self._last = t, seen.copy(), self._all_controls(seen, t)  # type: ignore[assignment]
        return self._kept_promises(x, self._last[2].copy())  # type: ignore[index]
