"""Turning instants, integrals and maxima over time into the symbols that the objective reads."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.errors import ModelError
from ocdsl.language.expr import Expr, Has
from ocdsl.language.text import text

from .lowering import Lowering, Scope, spelling
from .problem import Constraint, Layout, Point
from .sx import depends, symbols_named

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel


class Boundary:
    """Gathers the points, integrands and peaks of a model while its expressions are lowered."""

    def __init__(
        self,
        model: DeclaredModel,
        scope: Scope,
        states: Layout,
        controls: Layout,
        w: ca.SX,
        p: ca.SX,
        defaults: Array,
    ) -> None:
        self.model, self.scope, self.states, self.controls = model, scope, states, controls
        self.w, self.p, self.defaults = w, p, defaults
        self.lower = Lowering(scope, None, self._timeless)
        self.running: list[Lowering] = []
        """One for each phase, once its dynamics are known."""
        self.points: list[Point] = []
        self.q: list[ca.SX] = []
        self.s: list[ca.SX] = []
        self.integrands: list[list[ca.SX]] = []
        self.peaks: list[list[ca.SX]] = []
        self.lifted: list[ca.SX] = []
        self._pending: dict[int, tuple[Expr, ca.SX]] = {}
        self._places: dict[tuple[int, int], list[Point]] = {}

    def lift(self, node: Expr) -> ca.SX:
        """An instant or an integral inside a running term: a static unknown, tied to it by a constraint."""
        if id(node) not in self._pending:
            names = [f"{text(node, 40)} #{len(self.lifted) + i + 1}" for i in range(node.size)]
            self._pending[id(node)] = node, symbols_named(names)
            self.lifted += ca.vertsplit(self._pending[id(node)][1])
        return self._pending[id(node)][1]

    @property
    def lifted_constraints(self) -> list[Constraint]:
        constraints: list[Constraint] = []
        while len(constraints) < len(self._pending):  # lowering one may lift another
            node, symbols = list(self._pending.values())[len(constraints)]
            constraints.append(
                Constraint(symbols - self.lower(node), True, f"the definition of {text(node)}")
            )
        return constraints

    def point(self, phase: int, fraction: float, suffix: str) -> Point:
        place = round(fraction * 1e6)  # so that thousands of measurements need no search through all
        for point in (a for i in (-1, 0, 1) for a in self._places.get((phase, place + i), ())):
            if abs(point.fraction - fraction) <= 1e-9:
                return point
        x, u = (symbols_named(f"{n}.{suffix}" for n in each.labels) for each in (self.states, self.controls))
        self.points.append(Point(phase, fraction, x, u))
        self._places.setdefault((phase, place), []).append(self.points[-1])
        return self.points[-1]

    def _timeless(self, node: Expr) -> ca.SX:
        if not self.running:
            raise ModelError(f"{node} cannot set a duration. Use oc.free(...), and a constraint on it.")
        if node.op == "switches":
            return self.lower(self.scope.stand_ins[spelling(node)])
        if node.op == "at" and node.args[0].flags & Has.DATA and not self.scope.inline:
            value = self.running[0](node.args[0])
            if not node.args[0].flags & (Has.DOT | Has.NEXT) and not depends(
                value, self.scope.x, self.scope.u
            ):
                return ca.substitute(value, self.scope.t, self.lower(node.args[1]))  # data need no node
        if node.op not in ("initial", "final", "at"):
            return self._gathered(node)
        if node.op == "at":
            point = self.point(*self._locate(node.args[1]), f"at({text(node.args[1], 30)})")
        else:
            point = self.points[node.op == "final"]
        if self.model._infinite and point.fraction:
            raise ModelError(f"An infinite horizon has no end, so {node} has no value. Use oc.integral.")
        scope = self.scope
        start, end = scope.times[point.phase : point.phase + 2]
        time = {0.0: start, 1.0: end}.get(point.fraction, start + point.fraction * (end - start))
        if self.model._stages is not None and point.fraction:
            time = ca.SX(round(point.fraction * self.model._stages))
        value = self.running[point.phase](node.args[0])
        return ca.substitute(value, ca.vertcat(scope.t, scope.x, scope.u), ca.vertcat(time, point.x, point.u))

    def _gathered(self, node: Expr) -> ca.SX:
        if node.op == "integral" and self.scope.discrete:
            raise ModelError("A discrete-time model has no integral. Use oc.sum_over_time(...).")
        if node.op == "sum_over_time" and not self.scope.discrete:
            raise ModelError("oc.sum_over_time needs a model with stages=N. Use oc.integral(...).")
        is_peak = node.op == "max_over_time"
        outside = ca.SX(ca.DM(np.full(node.size, -math.inf if is_peak else 0.0)))
        rows = [
            lower(node.args[0]) if node.data in (None, i) else outside for i, lower in enumerate(self.running)
        ]
        label = text(node, 60)
        symbols = symbols_named(f"{label}[{i}]" if node.shape else label for i in range(node.size))
        (self.peaks if is_peak else self.integrands).append(rows)
        (self.s if is_peak else self.q).append(symbols)
        return symbols

    def _sampled(self, time: Expr, times: ca.SX) -> Array:
        """Some times, in a row for each of a few random durations and parameters."""
        function = ca.Function("times", [self.w, self.p], [times], {"allow_free": True})
        if function.has_free():
            raise ModelError(f"The time in .at({time}) cannot depend on the trajectory.")
        random = np.random.default_rng(0)
        trials = [
            (random.uniform(1, 2, self.w.numel()), self.defaults * random.uniform(1, 1.1, len(self.defaults)))
            for _ in range(3)
        ]
        return np.array([function.call(list(trial))[0].nonzeros() for trial in trials])

    def _locate(self, time: Expr) -> tuple[int, float]:
        """The phase and the fraction of it at which an instant lies, whatever the durations."""
        if time.op in ("phase_start", "phase_end"):
            return time.data, float(time.op == "phase_end")
        if time.op == "horizon":
            return self.points[1].phase, 1.0
        times = ca.vertcat(self.lower(time), *self.scope.times)
        samples = ca.DM(times).full().T if times.is_constant() else self._sampled(time, times)
        if np.all(samples[:, 0] == samples[:, 1]):
            return 0, 0.0
        if self.model._infinite:
            raise ModelError(f"On an infinite horizon only the start can be read, not .at({time}).")
        for phase in range(len(self.running)):
            fractions = (samples[:, 0] - samples[:, phase + 1]) / (
                samples[:, phase + 2] - samples[:, phase + 1]
            )
            if np.ptp(fractions) < 1e-12 and -1e-9 <= fractions[0] <= 1 + 1e-9:
                stage = fractions[0] * (self.model._stages or 0)
                if abs(stage - round(stage)) > 1e-6:
                    raise ModelError(f"In discrete time, .at({time}) must name a whole stage.")
                return phase, float(np.clip(fractions[0], 0, 1))
        if np.ptp(samples, axis=0).max() == 0:
            raise ModelError(
                f".at({time}) lies outside the horizon, which runs from {samples[0, 1]:g} "
                f"to {samples[0, -1]:g}."
            )
        raise ModelError(
            f".at({time}) does not stay at one fraction of the horizon when durations or parameters change. "
            "Use a fraction such as m.horizon / 2, or end a phase there and use .at(p.end)."
        )
