"""Pontryagin's necessary conditions for a model, in SymPy.

Constraints are adjoined directly, and the problem is taken to be normal. The Hamiltonian is minimised, so
the costate is the gradient of the cost to go; a maximised cost is negated first.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import casadi as ca
import sympy

from ocdsl.compiler.problem import stack

from .conditions import Conditions, equal
from .latex import has_only_floor
from .sympy_symbols import Symbols

if TYPE_CHECKING:
    from ocdsl.language.model import DeclaredModel

_MOST_COUPLED = 4  # controls whose stationarity is solved together


def optimality_conditions(model: DeclaredModel) -> Conditions:
    """The minimum principle for a model; see `Conditions`."""
    return _Derivation(Symbols(model)).conditions()


class _Derivation:
    """Values at instants and integrals are dummies while we differentiate; `meaning` puts them back."""

    def __init__(self, symbols: Symbols) -> None:
        self.symbols, self.problem = symbols, symbols.problem
        self.meaning: dict[Any, Any] = {}
        self.algebraic: list[Any] = []
        self.boundary: list[Any] = []
        self.complementarity: list[Any] = []
        self.fixed: set[Any] = set()
        self.peaks = [symbols.new(f"s_{index + 1}") for index in range(self.problem.ns)]
        self._reads: dict[tuple[Any, str], list[Any]] = {}

    def _dummy(self, meaning: Any) -> Any:
        dummy = sympy.Dummy(real=True)
        self.meaning[dummy] = meaning
        return dummy

    def _read(self, time: Any, side: str) -> list[Any]:
        """The states and then the controls on one side of a time."""
        symbols = self.symbols
        if (time, side) not in self._reads:
            self._reads[time, side] = [self._dummy(symbols.at(v, time, side)) for v in symbols.x + symbols.u]
        return self._reads[time, side]

    def _adjoin(self, residual: Any, equality: bool, multiplier: Any, when: Any = True) -> Any:
        conditions, group = [equal(residual)], self.algebraic if multiplier.args else self.boundary
        if not equality:
            conditions = [
                sympy.Le(residual, 0, evaluate=False),
                multiplier >= 0,
                equal(multiplier * residual),
            ]
            group = self.complementarity
        group += [c if when is True else sympy.Implies(when, c, evaluate=False) for c in conditions]
        return multiplier * residual

    def _endpoint(self, integrals: list[Any]) -> Any:
        """The cost, with the constraints at instants adjoined."""
        symbols, problem, nx = self.symbols, self.problem, self.problem.nx
        reads = [self._read(symbols.time(point), "-" if point.fraction else "+") for point in problem.points]
        states, controls = (
            [v for read in reads for v in read[part]] for part in (slice(nx), slice(nx, None))
        )
        residuals, equalities, _ = stack(problem.constraints)
        values = [states, controls, integrals, self.peaks, symbols.w, symbols.p]
        cost, *rows = symbols.translate(
            ca.vertcat(problem.objective, residuals), problem.boundary_arguments, values
        )
        constraints = list(zip(rows, equalities.tolist(), strict=True))
        ends = (
            (problem.initial, problem.phases[0], reads[0][:nx]),
            (problem.final, problem.phases[-1], reads[1][:nx]),
        )
        for box, phase, read in ends:
            for state, sides in zip(read, symbols.sides(box), strict=True):
                if (value := _pinned(*sides)) is not None:
                    self.fixed.add(state)
                    self.boundary.append(equal(state, value))
            along = symbols.limits(phase.state_box, read)
            constraints += [
                c for c in symbols.limits(box, read) if c not in along and not c[0].has(*self.fixed)
            ]
        statics, model = dict(zip(problem.statics.labels, symbols.w, strict=True)), problem.model
        floors = [
            -statics[each.variable.name] for each in model._of("variable") if has_only_floor(model, each)
        ]
        limits = symbols.limits(problem.static_box, symbols.w)
        constraints += [limit for limit in limits if limit[0].as_coeff_Add()[1] not in floors]
        for number, (residual, equality) in enumerate(constraints, start=1):
            cost += self._adjoin(residual, equality, symbols.new(f"nu_{number}"))
        return cost

    def _links(self, endpoint: Any) -> Any:
        """The passages from phase to phase, each times its multiplier, which follows from the costate."""
        symbols, terms = self.symbols, sympy.S.Zero
        for phase, time in zip(self.problem.phases[:-1], symbols.times[1:], strict=False):
            before = dict(zip(symbols.x + symbols.u, self._read(time, "-"), strict=True))
            jumps = symbols.x if phase.jump is None else symbols.stage(phase.jump)
            for after, jump, costate in zip(self._read(time, "+"), jumps, symbols.costates, strict=False):
                value = jump.xreplace(before).subs(symbols.t, time)
                self.boundary.append(equal(after, value))
                terms += (
                    self._dummy(symbols.at(costate, time, "+") + endpoint.diff(after).xreplace(self.meaning))
                    * value
                )
        return terms

    def _path_terms(self) -> list[Any]:
        """For each phase, its constraints times their multipliers."""
        symbols, problem, t = self.symbols, self.problem, self.symbols.t
        finite = [
            u for u, values in zip(symbols.u, problem.control_values, strict=True) if values is not None
        ]
        phases: dict[tuple[Any, bool], list[int]] = {}
        for index, phase in enumerate(problem.phases):
            residuals, equalities, _ = stack(phase.path)
            rows = list(zip(symbols.stage(residuals), equalities.tolist(), strict=True))
            rows += symbols.limits(phase.state_box, symbols.x)
            rows += [row for row in symbols.limits(phase.control_box, symbols.u) if not row[0].has(*finite)]
            peaks = zip(symbols.stage(phase.peaks), self.peaks, strict=True)
            rows += [(value - peak, False) for value, peak in peaks if not value.is_infinite]
            for row in dict.fromkeys(rows):
                phases.setdefault(row, []).append(index)
        terms = [sympy.S.Zero] * len(problem.phases)
        for number, (row, indices) in enumerate(phases.items(), start=1):
            spans = ((t >= symbols.times[i]) & (t <= symbols.times[i + 1]) for i in indices)
            when = True if len(indices) == len(terms) else sympy.Or(*spans)
            term = self._adjoin(*row, symbols.new(f"mu_{number}", varies=True), when)
            for index in indices:
                terms[index] += term
        return terms

    def _instants(self) -> Iterator[tuple[Any, int | None, int | None]]:
        """Each time at which the costate may jump, with the phases before and after it."""
        count, times = len(self.problem.phases), self.symbols.times
        for index, time in enumerate(times):
            yield time, index - 1 if index else None, index if index < count else None
        for point in self.problem.points:
            if 0 < point.fraction < 1:
                yield self.symbols.time(point), point.phase, point.phase

    def _costate_conditions(self, endpoint: Any) -> Iterator[Any]:
        symbols = self.symbols
        for time, before, after in self._instants():
            for state, costate in zip(
                self._read(time, "+" if before is None else "-"), symbols.costates, strict=False
            ):
                gradient = endpoint.diff(state)
                if time.is_infinite:
                    yield equal(sympy.Limit(costate, symbols.t, time))
                elif state not in self.fixed and before is None:
                    yield equal(symbols.at(costate, time, "+"), -gradient)
                elif state not in self.fixed:
                    onward = symbols.at(costate, time, "+") if before == after else 0
                    yield equal(symbols.at(costate, time, "-"), onward + gradient)

    def _static_conditions(
        self, endpoint: Any, hamiltonians: list[Any], adjoined: list[Any]
    ) -> Iterator[Any]:
        symbols = self.symbols
        for unknown in symbols.w + self.peaks:
            gradient = endpoint.diff(unknown) + symbols.total([each.diff(unknown) for each in adjoined])
            for time, before, after in self._instants():
                for phase, side, sign in ((before, "-", 1), (after, "+", -1)):
                    if phase is not None and time.has(unknown):
                        gradient += sign * time.diff(unknown) * symbols.at(hamiltonians[phase], time, side)
            yield equal(gradient)

    def _control_law(self, hamiltonian: Any) -> dict[str, Any]:
        """For controls in a box, in which the Hamiltonian is linear or quadratic."""
        symbols, problem = self.symbols, self.problem
        tied = symbols.stage(ca.vertcat(stack(problem.phases[0].path)[0], problem.phases[0].peaks))
        rows = zip(
            problem.controls.labels, symbols.u, symbols.sides(problem.phases[0].control_box), strict=True
        )
        laws, coupled = {}, {}
        for (label, u, (lower, upper)), values in zip(rows, problem.control_values, strict=True):
            gradient = hamiltonian.diff(u)
            if gradient == 0 or any(row.has(u) for row in tied):
                continue
            curvature, open_sides = gradient.diff(u), (lower.is_infinite, upper.is_infinite)
            if not gradient.has(*symbols.u) and not any(open_sides):
                laws[label] = sympy.Piecewise((lower, gradient > 0), (upper, True))
            elif (
                values is not None
                or curvature.has(*symbols.u)
                or curvature.is_nonpositive
                or curvature.has(sympy.DiracDelta)
            ):
                continue
            elif not gradient.subs(u, 0).has(*symbols.u):
                laws[label] = sympy.Max(lower, sympy.Min(upper, -gradient.subs(u, 0) / curvature))
            elif all(open_sides):
                coupled[label] = u
        if 0 < len(coupled) <= _MOST_COUPLED:
            gradients = sympy.Matrix([hamiltonian.diff(u) for u in coupled.values()])
            matrix, rest = (
                gradients.jacobian(list(coupled.values())),
                gradients.subs(dict.fromkeys(coupled.values(), 0)),
            )
            if not (matrix.has(*symbols.u) or rest.has(*symbols.u) or matrix.is_positive_definite is False):
                laws |= dict(zip(coupled, -matrix.LUsolve(rest), strict=True))
        return laws

    def conditions(self) -> Conditions:
        symbols, problem, t = self.symbols, self.problem, self.symbols.t
        discount = sympy.exp(-symbols.stage(problem.discount)[0] * t)
        dynamics = [symbols.stage(phase.dynamics) for phase in problem.phases]
        integrands = [
            [discount * term for term in symbols.stage(phase.integrands)] for phase in problem.phases
        ]
        integrals = [self._dummy(symbols.total(list(pieces))) for pieces in zip(*integrands, strict=True)]
        endpoint = self._endpoint(integrals)
        endpoint += self._links(endpoint)

        def motion(variable: Any) -> Any:
            return variable.subs(t, t + 1) if problem.discrete else variable.diff(t)

        weights = [endpoint.diff(integral) for integral in integrals]
        weights += map(motion, symbols.costates) if problem.discrete else symbols.costates
        hamiltonians = [
            sympy.Add(*(weight * term for weight, term in zip(weights, running + rates, strict=True)))
            for running, rates in zip(integrands, dynamics, strict=True)
        ]
        adjoined = [h + terms for h, terms in zip(hamiltonians, self._path_terms(), strict=True)]

        def gradient(variable: Any) -> Any:
            return symbols.by_phase([each.diff(variable) for each in adjoined])

        rates = zip(symbols.x, zip(*dynamics, strict=True), strict=True)
        gradients = zip(symbols.costates, map(gradient, symbols.x), strict=True)
        free = [u for u, values in zip(symbols.u, problem.control_values, strict=True) if values is None]
        laws = self._control_law(hamiltonians[0]) if len(hamiltonians) == 1 else {}
        ends = [
            *self._costate_conditions(endpoint),
            *self._static_conditions(endpoint, hamiltonians, adjoined),
        ]
        return Conditions(
            t=t,
            states=dict(zip(problem.states.labels, symbols.x, strict=True)),
            controls=dict(zip(problem.controls.labels, symbols.u, strict=True)),
            costates=dict(zip(problem.states.labels, symbols.costates, strict=True)),
            constants=dict(
                zip(problem.statics.labels + problem.parameters.labels, symbols.w + symbols.p, strict=True)
            ),
            hamiltonian=symbols.by_phase(hamiltonians).xreplace(self.meaning),
            state_equations=[equal(motion(x), symbols.by_phase(list(f))) for x, f in rates] + self.algebraic,
            costate_equations=self._stated(
                [equal(c, s) if problem.discrete else equal(motion(c), -s) for c, s in gradients]
            ),
            stationarity=self._stated([equal(gradient(u)) for u in free]),
            control_law={label: law.xreplace(self.meaning) for label, law in laws.items()},
            boundary_conditions=self._stated(self.boundary),
            transversality=self._stated(ends),
            complementarity=self._stated(self.complementarity),
            _typeset=symbols.typeset,
        )

    def _stated(self, relations: list[Any]) -> list[Any]:
        return [r.func(*(side.xreplace(self.meaning) for side in r.args), evaluate=False) for r in relations]


def _pinned(lower: Any, upper: Any) -> Any:
    """The value to which two bounds pin a state, if they do. Each may also hold the state's own bound."""
    below = set(lower.args) if isinstance(lower, sympy.Max) else {lower}
    above = set(upper.args) if isinstance(upper, sympy.Min) else {upper}
    return next(iter(below & above), None)
