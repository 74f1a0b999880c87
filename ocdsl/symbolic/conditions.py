"""Necessary conditions for an optimum, as SymPy expressions, as text and as LaTeX."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import sympy
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter

from .latex import aligned, headed


@dataclass(frozen=True, eq=False, repr=False)
class Conditions:
    """The conditions. Variables are functions of `t`, found by a label such as ``"v"`` or ``"x[0]"``."""

    t: Any
    states: Mapping[str, Any]
    controls: Mapping[str, Any]
    costates: Mapping[str, Any]
    constants: Mapping[str, Any]
    """The parameters and the static unknowns."""
    hamiltonian: Any
    state_equations: list[Any]
    costate_equations: list[Any]
    stationarity: list[Any]
    """For each control without a finite set, the gradient of the Hamiltonian with constraints adjoined."""
    control_law: Mapping[str, Any]
    """The controls that minimise the Hamiltonian, where they have a closed form."""
    boundary_conditions: list[Any]
    transversality: list[Any]
    """The costate at free ends and across instants, and the conditions on free times and static unknowns."""
    complementarity: list[Any]
    _typeset: Mapping[str, str] = field(default_factory=dict)

    def _sections(self) -> Iterator[tuple[str, list[Any]]]:
        yield "Hamiltonian", [self.hamiltonian]
        yield "states", self.state_equations
        yield "costates", self.costate_equations
        yield "stationarity", self.stationarity
        yield "control law", [equal(self.controls[label], law) for label, law in self.control_law.items()]
        yield "boundary", self.boundary_conditions
        yield "transversality", self.transversality
        yield "complementarity", self.complementarity

    def latex(self) -> str:
        """All conditions, as one ``aligned`` environment."""
        printer = _Printer(self._typeset, self.t)
        groups = (headed(name, list(map(printer.doprint, items))) for name, items in self._sections())
        return aligned([line for group in groups for line in group])

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"

    def __repr__(self) -> str:
        def line(item: Any) -> str:
            sides = item.args if isinstance(item, sympy.Eq) else [item]
            return "  " + " = ".join(sympy.sstr(side, full_prec=False) for side in sides)

        return "\n".join(
            "\n".join([f"{name}:", *map(line, items)]) for name, items in self._sections() if items
        )


class _Printer(LatexPrinter):
    """SymPy would read a name as LaTeX; here each was typeset when it was made."""

    def __init__(self, typeset: Mapping[str, str], t: Any) -> None:
        super().__init__({"full_prec": False, "mul_symbol": r" \, "})
        self._typeset, self._t = typeset, t

    def _print_Symbol(self, expr: Any, style: str = "plain") -> str:
        return self._typeset.get(expr.name, r"\xi")  # SymPy's own dummy, in the derivative of a table

    def _print_Function(self, expr: Any, exp: str | None = None) -> str:
        if not isinstance(expr, AppliedUndef):
            return str(super()._print_Function(expr, exp))
        text = self._typeset[expr.name]
        if expr.args != (self._t,):
            text += rf"\left({', '.join(map(self._print, expr.args))}\right)"
        return text if exp is None else f"{{{text}}}^{{{exp}}}"

    def _print(self, expr: Any, **settings: Any) -> str:
        # SymPy picks a method by the class's name, and an undefined function's class has the user's name.
        method = self._print_Function if isinstance(expr, AppliedUndef) else super()._print
        return str(method(expr, **settings))


def equal(left: Any, right: Any = 0) -> Any:
    """An equation that SymPy does not try to decide."""
    return sympy.Eq(left, right, evaluate=False)
