"""One run of HiGHS on a linear form."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import highspy
import numpy as np

from ocdsl.algebraic.driver import STRICT_TOLERANCE, run_in_thread
from ocdsl.algebraic.form import Form, Result
from ocdsl.backend import Status
from ocdsl.errors import ModelError
from ocdsl.monitor import Monitor

_ENDS = highspy.HighsModelStatus
_VERDICTS = {
    _ENDS.kOptimal: Status.optimal,
    _ENDS.kInfeasible: Status.infeasible,
    _ENDS.kUnbounded: Status.unbounded,
}


@dataclass(frozen=True)
class Highs:
    gap: float
    seed: int
    options: Mapping[str, Any]
    patience: float
    """The seconds for which branch and cut may run if the user gave no time limit."""
    name: ClassVar[str] = "HiGHS"
    linear: ClassVar[bool] = True

    def __call__(self, form: Form, monitor: Monitor, cutoff: float, strict: bool) -> Result:
        free = form.lower != form.upper
        if free.all() or not form.integer[free].any():
            return self._solve(form, monitor, strict)
        # With a fixed start among the columns, presolve fails to see that states move in whole steps.
        result, values = self._solve(form.only(free), monitor, strict), form.lower.copy()
        if result.values is None:
            return result
        values[free] = result.values
        return replace(result, values=values)

    def _solve(self, form: Form, monitor: Monitor, strict: bool) -> Result:
        # HiGHS's tolerance on the reduced costs is absolute, so tiny costs would all count as zero.
        sizes, searched = np.abs(form.cost[form.cost != 0]), bool(form.integer.any())
        scale = 2.0 ** round(math.log2(np.sqrt(np.median(sizes) * sizes.max()))) if len(sizes) else 1.0
        scale = 1.0 if 1 <= scale <= 1e4 else scale
        limit = self.patience if searched and math.isinf(monitor.deadline) else monitor.remaining
        matrix = form.matrix.tocsc()
        tiny = (np.abs(matrix.data) > 1e-12) & (np.abs(matrix.data) <= 1e-9)
        highs = self._configured(limit, strict, bool(tiny.any()))
        loaded = highs.passModel(
            *(matrix.shape[1], matrix.shape[0], matrix.nnz, int(highspy.MatrixFormat.kColwise)),
            *(int(highspy.ObjSense.kMinimize), form.offset / scale, form.cost / scale),
            *(form.lower, form.upper, form.row_lower, form.row_upper),
            *(matrix.indptr, matrix.indices, matrix.data, form.integer.astype(np.int32)),
        )
        if loaded == highspy.HighsStatus.kError:
            return Result(Status.failed, reason="coefficients that are too large for it")
        self._run(highs, monitor)
        end, info = highs.getModelStatus(), highs.getInfo()
        iterations = max(0, info.simplex_iteration_count) + max(0, info.ipm_iteration_count)
        result = Result(
            _VERDICTS.get(end, Status.failed), iterations=iterations, nodes=max(0, info.mip_node_count)
        )
        if strict and searched and end == _ENDS.kInfeasible and "presolve" not in self.options:
            # The same program without margins was feasible, so this may be presolve's rounding.
            return replace(self, options={**self.options, "presolve": "off"})._solve(form, monitor, strict)
        if end == _ENDS.kUnboundedOrInfeasible and form.cost.any():
            any_point = self._solve(replace(form, cost=0 * form.cost), monitor, strict)
            return replace(result, status=any_point.status if any_point.values is None else Status.unbounded)
        if end not in (*_VERDICTS, _ENDS.kInterrupt, _ENDS.kTimeLimit):
            result = replace(result, reason=f"its status {highs.modelStatusToString(end)!r}")
        elif end == _ENDS.kTimeLimit and math.isinf(monitor.deadline):
            result = replace(result, reason=f"its default limit of {limit:g} s (give a longer time_limit)")
        found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        if end != _ENDS.kOptimal and not (found and result.status is Status.failed):
            return result
        solution = highs.getSolution()
        result = replace(result, values=np.array(solution.col_value), bound=scale * info.mip_dual_bound)
        if end != _ENDS.kOptimal:
            return replace(result, status=Status.feasible, bound=result.bound if searched else -math.inf)
        if searched:
            return result
        duals = (scale * np.array(solution.row_dual), scale * np.array(solution.col_dual))
        return replace(
            result, bound=scale * info.objective_function_value, duals=duals if solution.dual_valid else None
        )

    def _configured(self, seconds: float, strict: bool, tiny: bool) -> Any:
        tolerance = STRICT_TOLERANCE if strict else 1e-7
        options = {
            "time_limit": max(seconds, 1e-3),
            "random_seed": self.seed % 2**31,
            "mip_rel_gap": self.gap,
            "mip_abs_gap": 1e-9,
            "mip_feasibility_tolerance": tolerance,
            "primal_feasibility_tolerance": tolerance,
            # HiGHS drops smaller coefficients. But its presolve takes this for rounding error too, and is
            # far weaker with less than the default.
            "small_matrix_value": 1e-12 if tiny else 1e-9,
        }
        return configured({**options, **self.options})

    def _run(self, highs: Any, monitor: Monitor) -> None:
        stopping: list[bool] = []

        def poll(event: Any) -> None:
            if stopping:
                event.interrupt()

        def report(event: Any) -> None:
            poll(event)
            monitor.update(max(0.0, 1 - event.data_out.mip_gap), 1.0)

        highs.cbSimplexInterrupt.subscribe(poll)
        highs.cbIpmInterrupt.subscribe(poll)
        highs.cbMipInterrupt.subscribe(report)
        run_in_thread(highs.run, lambda: stopping.append(True), monitor)


def configured(options: Mapping[str, Any]) -> Any:
    highs = highspy.Highs()
    for name, value in {"output_flag": False, **options}.items():
        try:
            taken = highs.setOptionValue(name, value) == highspy.HighsStatus.kOk
        except TypeError:
            taken = False
        if not taken:
            raise ModelError(f"HiGHS has no option {name!r} that takes {value!r}. See its list of options.")
    return highs
