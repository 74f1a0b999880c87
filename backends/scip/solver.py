"""One run of SCIP on a form."""

from __future__ import annotations

import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pyscipopt as scip

from ocdsl.algebraic.driver import STRICT_TOLERANCE, run_in_thread
from ocdsl.algebraic.form import Form, Result, Term
from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.errors import ModelError
from ocdsl.limits import memory_bytes
from ocdsl.monitor import Monitor

_SMALL = 1e-2  # below this size, SCIP's tolerances would cost a variable two of its seven digits
_FUNCTIONS = {
    "mul": operator.mul,
    "div": operator.truediv,
    "exp": scip.exp,
    "log": scip.log,
    "sin": scip.sin,
    "cos": scip.cos,
}
_VERDICTS = {
    "optimal": Status.optimal,
    "gaplimit": Status.optimal,
    "infeasible": Status.infeasible,
    "unbounded": Status.unbounded,
}


class _Progress(scip.Eventhdlr):
    """Reports the gap, and passes on a wish to stop from within SCIP's own thread."""

    def __init__(self, monitor: Monitor) -> None:
        self.monitor = monitor

    def eventinit(self) -> None:
        self.model.catchEvent(scip.SCIP_EVENTTYPE.NODESOLVED, self)

    def eventexec(self, event: object) -> None:
        self.monitor.update(max(0.0, 1 - self.model.getGap()), 1.0)


@dataclass(frozen=True)
class Scip:
    gap: float
    seed: int
    options: Mapping[str, Any]
    patience: float
    """The seconds for which it may run if the user gave no time limit."""
    name: ClassVar[str] = "SCIP"
    linear: ClassVar[bool] = False

    def __call__(self, form: Form, monitor: Monitor, cutoff: float, strict: bool) -> Result:
        # SCIP's tolerances are absolute, so whatever is known to be small is brought to the size of 1.
        sizes = np.maximum(np.abs(form.lower), np.abs(form.upper))
        sizes = np.where((sizes > 0) & (sizes < _SMALL) & ~form.integer, sizes, 1.0)
        unit = min(1.0, float(np.abs(form.cost) @ sizes)) or 1.0
        model = self._configured(strict)
        try:
            variables = _build(model, form, sizes, unit, monitor)
            found = (
                Result(Status.failed)
                if monitor.stop
                else self._solve(model, variables, monitor, cutoff / unit)
            )
            values = None if found.values is None else sizes * found.values
            return replace(found, values=values, bound=unit * found.bound)
        finally:
            model.free()

    def _configured(self, strict: bool) -> Any:
        options = {
            "misc/catchctrlc": False,
            "limits/gap": self.gap,
            "limits/absgap": 1e-7,
            "limits/memory": memory_bytes() / 2**21,
            "numerics/feastol": STRICT_TOLERANCE if strict else 2e-7,
            "randomization/randomseedshift": self.seed % 2**31,
            # On chains of disjunctions this separator runs for hundreds of rounds, and gains next to nothing.
            "separating/aggregation/maxroundsroot": 5,
            # These two would ask SoPlex for tolerances that it lacks, which it says on the terminal.
            "constraints/nonlinear/tightenlpfeastol": False,
            "propagating/obbt/dualfeastol": 2e-7,
            # Tangents at each good point, without which a convex cost is closed in on from afar.
            "constraints/nonlinear/linearizeheursol": "e",
        }
        return configured({**options, **self.options})

    def _solve(self, model: Any, variables: list[Any], monitor: Monitor, cutoff: float) -> Result:
        if math.isfinite(cutoff):
            model.setObjlimit(cutoff)
        unlimited = math.isinf(monitor.deadline)
        model.setParam(
            "limits/time",
            min(self.patience if unlimited else monitor.remaining, model.getParam("limits/time")),
        )
        model.includeEventhdlr(_Progress(monitor), "progress", "reports the gap")
        try:
            run_in_thread(model.optimizeNogil, model.interruptSolve, monitor)
        except Exception as error:  # PySCIPOpt has no class of its own for SCIP's errors
            if type(error) is not Exception:
                raise
            return Result(Status.failed, reason=f"an error ({error})")
        end, bound = model.getStatus(), model.getDualbound()
        result = Result(
            _VERDICTS.get(end, Status.failed),
            None,
            bound if abs(bound) < 1e19 else -math.inf,
            model.getNLPIterations(),
            model.getNTotalNodes(),
        )
        if end not in (*_VERDICTS, "timelimit", "userinterrupt"):
            result = replace(result, reason=f"its status {end!r}")
        elif end == "timelimit" and unlimited:
            result = replace(
                result, reason=f"its default limit of {self.patience:g} s (give a longer time_limit)"
            )
        if not model.getNSols() or result.status in (Status.infeasible, Status.unbounded):
            return result
        best = model.getBestSol()
        values = np.array([model.getSolVal(best, variable) for variable in variables])
        return replace(result, values=values, status=Status.optimal if end in _VERDICTS else Status.feasible)


def configured(options: Mapping[str, Any]) -> Any:
    model = scip.Model()
    model.hideOutput()
    known = model.getParams()  # asked for an unknown one, SCIP would print an error of its own
    for name, value in options.items():
        try:
            taken = name in known and model.setParam(name, value) is None
        except (LookupError, TypeError, ValueError, OverflowError):
            taken = False
        if not taken:
            raise ModelError(
                f"SCIP has no parameter {name!r} that takes {value!r}. See its list of parameters."
            )
    return model


def _build(model: Any, form: Form, sizes: Array, unit: float, monitor: Monitor) -> list[Any]:
    """The variables are the columns divided by their sizes, and the cost is in the given unit."""

    def side(value: float) -> float | None:
        return float(value) if math.isfinite(value) else None

    def row(matrix: Any, k: int) -> Any:
        span = slice(*matrix.indptr[k : k + 2])
        columns = matrix.indices[span]
        values = (matrix.data[span] * sizes[columns]).tolist()
        return scip.quicksum(value * variables[j] for j, value in zip(columns, values, strict=True))

    numbers = zip(form.lower / sizes, form.upper / sizes, form.cost * sizes / unit, form.integer, strict=True)
    variables = [
        model.addVar(f"z{i}", "I" if whole else "C", side(low), side(high), cost)
        for i, (low, high, cost, whole) in enumerate(numbers)
    ]
    model.addObjoffset(form.offset / unit)
    reach = abs(form.matrix) @ sizes
    for k in np.flatnonzero(form.row_upper < np.inf).tolist():
        if monitor.stop:
            return variables
        factor = 1 / reach[k] if 0 < reach[k] < _SMALL else 1.0
        limits = side(factor * form.row_lower[k]), max(factor * form.row_upper[k], -1e19)
        model.addCons(scip.ExprCons(float(factor) * row(form.matrix, k), *limits))
    for term in form.terms:
        for k, result in enumerate(term.result):
            if monitor.stop:
                return variables
            operands = [row(matrix, k) + float(shift[k]) for matrix, shift in term.operands]
            excess = _value(term, operands) * float(1 / sizes[result]) - variables[result]
            sense = operator.ge if not term.at_least[k] else operator.eq if term.at_most[k] else operator.le
            model.addCons(sense(excess, 0))
    return variables


def _value(term: Term, operands: list[Any]) -> Any:
    return (
        operands[0] ** float(term.exponent)
        if term.operation == "pow"
        else _FUNCTIONS[term.operation](*operands)
    )
