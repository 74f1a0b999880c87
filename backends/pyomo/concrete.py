"""A transcription as a Pyomo `ConcreteModel`, under the user's own names."""

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo

from ocdsl.arrays import Array
from ocdsl.compiler.tape import Tape
from ocdsl.nlp.transcription.program import Group, Terms
from ocdsl.nlp.transcription.transcription import Transcription, all_bounds

from .naming import Family, Index, first_rows, row_families, unknown_families
from .translate import Formula


class Concrete:
    """The model, and its `variables` and `rows` in the transcription's order; row 0 is the objective.

    The variables have no bounds and no values yet. With `sizes` and `factors`, a variable stands for
    its unknown divided by the size, and each row is multiplied by its factor.
    """

    def __init__(
        self, nlp: Transcription, p: Array, sizes: Array | None = None, factors: Array | None = None
    ) -> None:
        self.nlp, problem = nlp, nlp.problem
        self.model = pyo.ConcreteModel(name=problem.name)
        layouts = problem.states, problem.controls, problem.statics, problem.parameters
        self._declared = {block.name for layout in layouts for block in layout}
        self.parameters = self._add_parameters(p)
        self.variables: list[Any] = [None] * nlp.program.n
        for family in unknown_families(nlp):
            variable = self.add(family.name, pyo.Var(*_indices(family.members)), self._declared)
            self._register(family, variable, self.variables)
        unknowns = self.variables if sizes is None else list(map(_times, sizes.tolist(), self.variables))
        self._shared = self.add("term", pyo.Expression(pyo.NonNegativeIntegers))
        self.slots = self._slots(unknowns)
        bodies = _sums(nlp.program.terms, self.slots, [0.0] * nlp.program.n_rows)
        if factors is not None:
            bodies = list(map(_times, factors.tolist(), bodies))
        self.rows: list[Any] = [None] * len(bodies)
        for family in row_families(nlp):
            relations = {
                index: (bodies[row], 0) if nlp.program.equality[row] else (None, bodies[row], 0)
                for index, row in family.members.items()
            }
            constraint = pyo.Constraint(
                *_indices(relations), rule=lambda _, *i, r=relations: r[i if i != (None,) else ()]
            )
            self._register(family, self.add(family.name, constraint), self.rows)
        sense = pyo.minimize if problem.sign > 0 else pyo.maximize
        self.rows[0] = self.add("cost", pyo.Objective(expr=_times(problem.sign, bodies[0]), sense=sense))
        if not len(self._shared):
            self.model.del_component(self._shared)

    def add(self, name: str, component: Any, may_take: set[str] | None = None) -> Any:
        """Add a component, with underscores after its name if Pyomo or the user has that name already."""
        while hasattr(self.model, name) or (name in self._declared and may_take is None):
            name += "_"
        self.model.add_component(name, component)
        return component

    @staticmethod
    def _register(family: Family, component: Any, by_position: list[Any]) -> None:
        for index, position in family.members.items():
            by_position[position] = component[index or None]

    def _add_parameters(self, p: Array) -> list[Any]:
        entries: list[Any] = [None] * len(p)
        for block in self.nlp.problem.parameters:
            family = Family(block.name, {i: block.start + k for k, i in enumerate(np.ndindex(block.shape))})
            parameter = pyo.Param(*_indices(family.members), mutable=True, initialize=0.0, within=pyo.Reals)
            self._register(family, self.add(block.name, parameter, self._declared), entries)
        for entry, value in zip(entries, p.tolist(), strict=True):
            entry.set_value(value)
        return entries

    def _name(self, expression: Any) -> Any:
        return self._shared.add(len(self._shared), expression)

    def _slots(self, unknowns: list[Any]) -> list[Any]:
        nlp, program = self.nlp, self.nlp.program
        constants = program.constants.tolist()
        for slot, parameter in zip(nlp.p.tolist(), self.parameters, strict=True):
            constants[slot] = parameter
        slots = _sums(program.definitions, unknowns, constants)
        for group in program.groups:
            formula, extras = self._formula(group)
            for inputs, extra, outputs in zip(
                group.inputs.tolist(), extras, group.outputs.tolist(), strict=True
            ):
                results = formula(self._name, [slots[slot] for slot in inputs] + extra)
                for slot, result in zip(outputs, results, strict=True):
                    slots[slot] = result
        return slots

    def _formula(self, group: Group) -> tuple[Formula, list[list[Any]]]:
        """A group's function, and for each of its places any inputs besides the slots."""
        function = group.kernel.value.function
        formula = self.nlp.problem.cached(("formula", group.kernel), lambda: Formula(Tape.of(function)))
        return formula, [[]] * len(group.inputs)

    def evaluate(self, expression: ca.SX) -> list[Any]:
        """An expression of the static unknowns and the parameters."""
        problem = self.nlp.problem
        formula = Formula(Tape.of(ca.Function("static", [problem.w, problem.p], [ca.densify(expression)])))
        return formula(self._name, [self.variables[i] for i in self.nlp.statics] + self.parameters)


def export(nlp: Transcription, p: Array, start: Array, sizes: Array) -> Any:
    """The whole model, for the user: with its bounds, its start, its times and its finite sets."""
    concrete, problem = Concrete(nlp, p), nlp.problem
    sides = concrete.evaluate(all_bounds(problem))
    sides = [None if isinstance(side, float) and math.isinf(side) else side for side in sides]
    scaling = concrete.add("scaling_factor", pyo.Suffix(direction=pyo.Suffix.LOCAL))
    values = np.clip(start, *nlp.bounds(p)).tolist()
    for variable, index, value, size in zip(concrete.variables, nlp.bound_index, values, sizes, strict=True):
        variable.bounds = sides[index], sides[index + len(sides) // 2]
        variable.set_value(value, skip_validation=True)
        scaling[variable] = 1 / float(size)
    times: list[Any] = []
    for section, phase in zip(nlp.sections, problem.phases, strict=True):
        begin, duration = (
            (0.0, 1.0) if problem.discrete else concrete.evaluate(ca.vertcat(phase.start, phase.duration))
        )
        times += [begin + duration * concrete.slots[slot] for slot in section.fraction]
    concrete.add("t", pyo.Expression(range(first_rows(nlp)[-1]), initialize=dict(enumerate(times))))
    _add_finite_sets(concrete)
    return concrete.model


def _add_finite_sets(concrete: Concrete) -> None:
    """One binary variable for each value of a control with a finite set, at each place."""
    nlp = concrete.nlp
    for control, values in enumerate(nlp.problem.control_values):
        if values is None:
            continue
        unknowns = np.concatenate([s.controls[s.control_index == control] for s in nlp.sections])
        label, places = nlp.problem.controls.labels[control], range(len(unknowns))
        choice = concrete.add(f"{label}_choice", pyo.Var(places, range(len(values)), domain=pyo.Binary))
        one = concrete.add(f"{label}_one_choice", pyo.Constraint(places))
        chosen = concrete.add(f"{label}_chosen", pyo.Constraint(places))
        for k, unknown in enumerate(unknowns):
            one[k] = sum(choice[k, :]) == 1
            chosen[k] = concrete.variables[unknown] == sum(
                v * choice[k, i] for i, v in enumerate(values.tolist())
            )


def _indices(members: Mapping[Index, Any]) -> list[list[Any]]:
    """The index set of a component, as its arguments: none for a scalar."""
    return [] if () in members else [[index if len(index) > 1 else index[0] for index in sorted(members)]]


def _times(weight: float, value: Any) -> Any:
    return value if weight == 1 else -value if weight == -1 else weight * value


def _sums(terms: Terms, values: list[Any], totals: list[Any]) -> list[Any]:
    for target, source, weight in zip(
        terms.target.tolist(), terms.source.tolist(), terms.weight.tolist(), strict=True
    ):
        totals[target] = totals[target] + _times(weight, values[source])
    return totals
