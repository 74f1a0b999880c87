"""Solving with pip's packages alone: Pyomo writes an NL file, and the IPOPT in CasADi's wheel solves it."""

import copy
import io
import weakref
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.repn.plugins.nl_writer import NLWriter

from ocdsl.arrays import Array
from ocdsl.clock import compiling
from ocdsl.compiler.tape import Tape
from ocdsl.nlp.outcome import Settings
from ocdsl.nlp.solvers.ipopt import Ipopt
from ocdsl.nlp.solvers.scaled import Iterate, Result, Scaled
from ocdsl.nlp.transcription.program import Group
from ocdsl.nlp.transcription.transcription import Transcription
from ocdsl.numerics.native.codegen import Native

from . import nl
from .concrete import Concrete
from .pieces import parted
from .translate import Formula

_LONG_ROW = 100  # entries; no row of one interval has so many


class _Open(Concrete):
    """The model with its `data` as further variables, so that its NL file serves for all their values.

    The data are the parameters, and then the piece that each table is on at each point.
    """

    def __init__(self, nlp: Transcription) -> None:
        self.data: list[Any] = []
        self.searches: list[tuple[Native, Array]] = []
        super().__init__(nlp, np.zeros(len(nlp.p)))

    def _new_data(self, count: int) -> list[Any]:
        self.data += (new := [self._data.add() for _ in range(count)])
        return new

    def _add_parameters(self, p: Array) -> list[Any]:
        self._data = self.add("data", pyo.VarList())
        return self._new_data(len(p))

    def _formula(self, group: Group) -> tuple[Formula, list[list[Any]]]:
        function = group.kernel.value.function
        parts = self.nlp.problem.cached(("parted", group.kernel), lambda: parted(Tape.of(function)))
        if parts.native_search is not None:
            self.searches.append((parts.native_search, group.inputs))
        count = parts.rest.n_in - group.inputs.shape[1]
        return Formula(parts.rest), [self._new_data(count) for _ in group.inputs]


class _Written:
    """The functions in a model's NL file and their derivatives, with the methods of a `SparseProgram`."""

    def __init__(self, nlp: Transcription) -> None:
        concrete, program = _Open(nlp), nlp.program
        self.n, self.n_rows = program.n, program.n_rows
        self._program, self._p, self._searches = program, nlp.p, concrete.searches
        z, weights = ca.SX.sym("z", self.n), ca.SX.sym("weight", self.n_rows)
        inputs = ca.vertcat(z, ca.SX.sym("data", len(concrete.data)))
        rows = _through_nl(concrete, inputs)
        # A sum over all times would meet every column, and so would a free final time every row. Apart,
        # each costs a few sweeps.
        long = np.bincount(program.jacobian_rows, minlength=self.n_rows) > _LONG_ROW
        slopes = ca.jacobian(_only(rows, long), z) + ca.jacobian(_only(rows, ~long), z)
        curvatures = ca.hessian(ca.dot(weights, rows), z)[0]
        self._inputs, self._weights = np.zeros(inputs.numel()), np.zeros(self.n_rows)
        self._values = self._bound([inputs], rows)
        self.jacobian = self._bound(
            [inputs], _entries(slopes, program.jacobian_rows, program.jacobian_columns)
        )
        self._hessian = self._bound(
            [inputs, weights], _entries(curvatures, program.hessian_rows, program.hessian_columns)
        )

    def _bound(self, inputs: list[ca.SX], outputs: ca.SX) -> Callable[[], Array]:
        result = np.zeros(outputs.numel())
        if not len(result):
            return result.copy
        buffer, run = ca.Function("written", inputs, [ca.densify(outputs)]).buffer()
        for index, array in enumerate((self._inputs, self._weights)[: len(inputs)]):
            buffer.set_arg(index, array.data)
        buffer.set_res(0, result.data)

        def call(keep_alive: object = buffer) -> Array:
            run()
            return result.copy()

        return call

    def evaluate(self, z: Array) -> Array:
        program = self._program
        slots = program.definitions.apply(z, program.n_slots) + program.constants
        pieces = (search(slots[inputs]).ravel() for search, inputs in self._searches)
        np.concatenate([z, slots[self._p], *pieces], out=self._inputs)
        return self._values()

    def hessian(self, multipliers: Array) -> Array:
        self._weights[:] = multipliers
        return self._hessian()


def _through_nl(concrete: _Open, inputs: ca.SX) -> ca.SX:
    """The objective and the rows, as an AMPL solver would read them, in the transcription's order."""
    text = io.StringIO()
    written = NLWriter().write(
        concrete.model, text, linear_presolve=False, scale_model=False, skip_trivial_constraints=False
    )
    column = {id(variable): index for index, variable in enumerate(concrete.variables + concrete.data)}
    rows = nl.read(text.getvalue(), inputs[[column[id(variable)] for variable in written.variables], :])
    position = {id(constraint): index for index, constraint in enumerate(written.constraints, start=1)}
    return rows[[0] + [position[id(constraint)] for constraint in concrete.rows[1:]]]


def _only(rows: ca.SX, chosen: Array) -> ca.SX:
    return ca.project(rows, ca.sparsify(ca.DM(chosen.astype(float))).sparsity())


def _entries(matrix: ca.SX, rows: Array, columns: Array) -> ca.SX:
    """Some entries, which are sorted by row and then by column."""
    pattern = ca.Sparsity.triplet(matrix.size2(), matrix.size1(), columns.tolist(), rows.tolist())
    return ca.sparsity_cast(ca.project(matrix.T, pattern), ca.Sparsity.dense(len(rows), 1))


_written: weakref.WeakKeyDictionary[Transcription, _Written] = weakref.WeakKeyDictionary()


def solve(nlp: Transcription, scaled: Scaled, start: Iterate, settings: Settings) -> Result:
    """One run of IPOPT. The file is written once for a transcription."""
    if nlp not in _written:
        with compiling(), PauseGC():
            _written[nlp] = _Written(nlp)
    form = copy.copy(scaled)
    form.program = _written[nlp]  # type: ignore[assignment]
    return Ipopt(form, settings).solve(start, settings)
