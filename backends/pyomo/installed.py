"""Solving with a solver that the user has installed, through Pyomo's `SolverFactory`."""

import contextlib
import difflib
import io
import logging
import math
import os
import re
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.common.tee import capture_output

from ocdsl.backend import Status
from ocdsl.errors import ModelError
from ocdsl.nlp.outcome import Settings
from ocdsl.nlp.solvers.interior import ipopt_options
from ocdsl.nlp.solvers.scaled import Iterate, Result, Scaled
from ocdsl.nlp.transcription.transcription import Transcription

from .concrete import Concrete

_ENDINGS = {
    **dict.fromkeys(("optimal", "locallyOptimal", "globallyOptimal"), Status.optimal),
    **dict.fromkeys(
        ("feasible", "maxTimeLimit", "maxIterations", "maxEvaluations", "userInterrupt"), Status.feasible
    ),
    "infeasible": Status.infeasible,
    "unbounded": Status.unbounded,
}
# Only options that every build of IPOPT has. The model is scaled already.
_IPOPT_OPTIONS = "tol constr_viol_tol bound_relax_factor max_iter mu_init bound_push bound_frac"


class Crash(Exception):
    """The solver gave no answer at all, so another start would not help."""


def find_solver(name: str) -> Any:
    """The solver with this name, or at this path."""
    # Each of Pyomo's interfaces has its own way to say that it is missing.
    with LoggingIntercept(io.StringIO(), "pyomo", logging.DEBUG), contextlib.suppress(Exception):
        solver = (
            pyo.SolverFactory("asl", executable=name, solver=name)
            if os.path.dirname(name)
            else pyo.SolverFactory(name)
        )
        if solver.available(exception_flag=False):
            return solver
    known = list(pyo.SolverFactory)
    nearest = [] if name in known else difflib.get_close_matches(name, known, n=1, cutoff=0.5)
    raise ModelError(
        f"The solver {name!r} is not installed, or Pyomo does not find it on the PATH. "
        + "".join(f"Did you mean {other!r}? " for other in nearest)
        + "Install it, or leave `solver` out to use the IPOPT that came with ocdsl."
    )


def _model(nlp: Transcription, scaled: Scaled, start: Iterate) -> Concrete:
    concrete = Concrete(nlp, nlp.program.constants[nlp.p], scaled.size, scaled.factor)
    for variable, value in zip(
        concrete.variables, (scaled.expand(start.y) / scaled.size).tolist(), strict=True
    ):
        variable.fix(value)
    for column, lower, upper in zip(
        scaled.columns, scaled.lower.tolist(), scaled.upper.tolist(), strict=True
    ):
        concrete.variables[column].unfix()
        concrete.variables[column].bounds = lower, upper
    for row in np.flatnonzero(~scaled.live):
        concrete.rows[row].deactivate()
    return concrete


def solve(nlp: Transcription, scaled: Scaled, start: Iterate, settings: Settings) -> Result:
    name, monitor = settings.solver, settings.monitor
    concrete, solver = _model(nlp, scaled, start), find_solver(name)
    duals = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    if (namesake := concrete.model.component("dual")) is not None:  # Pyomo's solvers look for this name
        concrete.model.del_component(namesake)
        concrete.add("dual_", namesake)
    concrete.model.dual = duals
    options, limit = dict(settings.solver_options), {}
    if name == "ipopt":
        ours = ipopt_options(settings, warm=False)
        options = {key: ours[key] for key in _IPOPT_OPTIONS.split() if key in ours} | options
    if math.isfinite(monitor.remaining) and name == "ipopt":  # it stops by itself, and keeps its last point
        options.setdefault("max_cpu_time", max(monitor.remaining, 1e-3))
    elif math.isfinite(monitor.remaining):
        limit["timelimit"] = max(1, math.ceil(monitor.remaining))
    log = io.StringIO()
    try:
        with LoggingIntercept(io.StringIO(), "pyomo", logging.DEBUG), capture_output(log):
            results = solver.solve(concrete.model, options=options, load_solutions=False, tee=True, **limit)
            ending = str(results.solver.termination_condition)
            status = _ENDINGS.get(ending, Status.failed)
            if len(results.solution) and str(results.solver.status) != "error":
                concrete.model.solutions.load_from(results)
            elif status in (Status.optimal, Status.feasible):
                status = Status.failed
    except Exception as error:  # a crash, a missing licence, or a model outside the solver's class
        if monitor.stop:
            return Result(Status.failed, f"stopped by {monitor.why}", Iterate(start.y), 0)
        said = " ".join(log.getvalue().split())[-300:]
        raise Crash(
            f"The solver {name} failed: {' '.join(str(error).split())[:300]}. {said}".strip()
        ) from error
    y = np.array([concrete.variables[column].value for column in scaled.columns], dtype=float)
    if status is Status.feasible and not _feasible(scaled, y, settings.feasibility_tol):
        status = Status.failed
    rows = np.array([duals.get(concrete.rows[row], np.nan) for row in scaled.rows[1:]], dtype=float)
    # Pyomo's dual is the slope of the cost, in the user's sign, with respect to the row's bound.
    multipliers = -nlp.problem.sign * np.nan_to_num(rows) if len(duals) else None
    counted = re.search(r"Number of Iterations\.*: (\d+)", log.getvalue())
    iterations = int(counted[1]) if counted else 0
    return Result(status, f"the solver {name} ended as {ending}", Iterate(y, multipliers), iterations)


def _feasible(scaled: Scaled, y: np.ndarray, tolerance: float) -> bool:
    rows = (scaled.values(y) / scaled.factor[scaled.rows])[1:]
    return bool(((rows >= scaled.row_lower - tolerance) & (rows <= scaled.row_upper + tolerance)).all())
