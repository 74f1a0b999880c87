"""The SymPy symbols of a model's necessary conditions, and their values at instants and over phases."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import casadi as ca
import sympy

from ocdsl.compiler.problem import Box, Layout, Point
from ocdsl.errors import ModelError

from .latex_names import subscripted, symbol
from .to_sympy import Translator

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

_MOST_VARIABLES = 120  # SymPy differentiates the Hamiltonian once for each


class Symbols:
    """SymPy's symbols for a problem, each with a name that nothing else has."""

    def __init__(self, model: DeclaredModel) -> None:
        self.typeset: dict[str, str] = {}
        self._reserved = set(model._declarations)
        self.translate = Translator(model, lambda name: sympy.Function(self._name(name), real=True))
        self.problem = problem = self.translate.problem
        if problem.nx + problem.nu > _MOST_VARIABLES:
            raise ModelError(
                f"Symbolic conditions take up to {_MOST_VARIABLES} states and controls. "
                "Read sol.costate(x) from a solution instead."
            )
        self.t = sympy.Symbol(self._name("t"), real=True)
        self.x, self.u = (self._declared(layout, True) for layout in (problem.states, problem.controls))
        self.w, self.p = (self._declared(layout, False) for layout in (problem.statics, problem.parameters))
        names = (
            self._name(f"lambda_{x.name}", subscripted(r"\lambda", self.typeset[x.name])) for x in self.x
        )
        if "horizon" in self.typeset and problem.free_time and "t_f" not in self.typeset:
            self.typeset["horizon"] = subscripted("t", "f")
        self.costates = [self._make(name, True) for name in names]
        self.times = [
            self.stage(problem.phases[0].start)[0],
            *(self.stage(phase.start + phase.duration)[0] for phase in problem.phases),
        ]

    def _name(self, name: str, typeset: str | None = None, declared: bool = False) -> str:
        typeset = typeset or subscripted(*symbol(name))
        while name in self.typeset or (name in self._reserved and not declared):
            name += "_"
        self.typeset[name] = typeset
        return name

    def _make(self, name: str, varies: bool) -> Any:
        return sympy.Function(name, real=True)(self.t) if varies else sympy.Symbol(name, real=True)

    def _declared(self, layout: Layout, varies: bool) -> list[Any]:
        names = (
            self._name(
                label, subscripted(*symbol(block.name), label[len(block.name) + 1 : -1]), declared=True
            )
            for block in layout
            for label in layout.labels[block.slice]
        )
        return [self._make(name, varies) for name in names]

    def new(self, name: str, varies: bool = False) -> Any:
        return self._make(self._name(name), varies)

    def stage(self, expression: ca.SX) -> list[Any]:
        return self.translate(
            expression, self.problem.stage_arguments, [[self.t], self.x, self.u, self.w, self.p]
        )

    def sides(self, box: Box) -> Iterator[tuple[Any, Any]]:
        return zip(self.stage(box.lower), self.stage(box.upper), strict=True)

    def limits(self, box: Box, variables: list[Any]) -> list[tuple[Any, bool]]:
        """A box as (residual, whether it is an equality)."""
        limits = []
        for variable, (lower, upper) in zip(variables, self.sides(box), strict=True):
            sides = [(lower - variable, lower), (variable - upper, upper)][lower == upper :]
            limits += [(residual, lower == upper) for residual, side in sides if not side.is_infinite]
        return limits

    def time(self, point: Point) -> Any:
        start, end = self.times[point.phase : point.phase + 2]
        return (
            start + sympy.nsimplify(point.fraction, rational=True) * (end - start)
            if point.fraction
            else start
        )

    def at(self, expression: Any, time: Any, side: str) -> Any:
        """The value just before ("-") or just after ("+") a time. At the two ends there is only one side."""
        if time not in (self.times[0], self.times[-1]):
            variables = self.x + self.u + self.costates
            self.typeset |= {v.name + side: f"{{{self.typeset[v.name]}}}^{{{side}}}" for v in variables}
            expression = expression.xreplace({v: self._make(v.name + side, True) for v in variables})
        return expression.subs(self.t, time)

    def by_phase(self, pieces: list[Any]) -> Any:
        return sympy.Piecewise(*zip(pieces, [self.t < end for end in self.times[1:-1]] + [True], strict=True))

    def total(self, pieces: list[Any]) -> Any:
        """The integral, or the sum over the stages, of one piece for each phase."""
        spans = [span for span in zip(pieces, self.times, self.times[1:], strict=False) if span[0] != 0]
        if self.problem.discrete:
            return sympy.Add(*(sympy.Sum(piece, (self.t, start, end - 1)) for piece, start, end in spans))
        return sympy.Add(*(sympy.Integral(piece, (self.t, start, end)) for piece, start, end in spans))
