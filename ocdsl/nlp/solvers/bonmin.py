"""Bonmin, which is reached through CasADi's `nlpsol` and needs the NLP as one expression."""

import contextlib
import math
import multiprocessing
import os
import tempfile
from concurrent.futures import BrokenExecutor, wait
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.clock import compiling
from ocdsl.errors import ModelError
from ocdsl.monitor import Monitor
from ocdsl.nlp.outcome import Settings
from ocdsl.nlp.transcription.program import Terms
from ocdsl.nlp.transcription.transcription import Transcription
from ocdsl.pool import local_pool

from .plugins import call, plugin
from .scaled import Iterate, Result, Scaled


def _matrix(terms: Terms, rows: int, columns: int) -> ca.DM:
    keys, target = np.unique(terms.source * rows + terms.target, return_inverse=True)
    column, row = np.divmod(keys, max(rows, 1))
    return ca.DM.triplet(
        row.tolist(), column.tolist(), ca.DM(np.bincount(target, terms.weight)), rows, columns
    )


def _slots(scaled: Scaled, y: ca.SX, known: ca.SX) -> ca.SX:
    """All the program's slots, of the scaled unknowns and of the fixed values and parameters."""
    program = scaled.program
    z, constants = ca.vertsplit(known, [0, program.n, known.numel()])
    z[scaled.columns.tolist()] = y * scaled.size[scaled.columns]
    slots = ca.densify(_matrix(program.definitions, program.n_slots, program.n) @ z) + constants
    for group in program.groups:
        inputs = ca.reshape(slots[group.inputs.ravel().tolist()], *group.inputs.shape[::-1])
        outputs = group.kernel.value.function.map(len(group.inputs)).call([inputs])[0]
        slots[group.outputs.ravel().tolist()] = ca.vec(outputs)
    return slots


def _symbols(nlp: Transcription, scaled: Scaled) -> tuple[ca.SX, ca.SX, ca.SX]:
    """The scaled unknowns, the data that changes between solves (fixed unknowns, p), and the slots."""
    program, fixed = nlp.program, np.flatnonzero(~scaled.free)
    y, data = ca.SX.sym("y", len(scaled.columns)), ca.SX.sym("data", len(fixed) + len(nlp.p))
    known = ca.SX(np.concatenate([np.zeros(program.n), program.constants]))
    if data.numel():
        known[np.concatenate([fixed, program.n + nlp.p]).tolist()] = data
    return y, data, _slots(scaled, y, known)


def _data(nlp: Transcription, scaled: Scaled) -> Array:
    return np.concatenate([scaled.z[~scaled.free], nlp.program.constants[nlp.p]])


_Searched = tuple[dict[str, Array] | None, str]


def _search(
    model: ca.Function, options: dict[str, Any], given: dict[str, Any], point: dict[str, Any]
) -> _Searched:
    """Bonmin's answer and its word for how it ended."""
    y, data = model.sx_in()
    cost, rows = model(y, data)
    solver = plugin("bonmin", {"x": y, "p": data, "f": cost, "g": rows}, options)
    found = call(solver, given, **point)
    return found, "ERROR" if found is None else solver.stats()["return_status"]


def _search_elsewhere(*arguments: Any) -> _Searched:
    """`_search` in an empty folder, since Bonmin reads any bonmin.opt and ipopt.opt in the working one."""
    with tempfile.TemporaryDirectory() as empty, contextlib.chdir(empty):
        return _search(*arguments)


def _search_apart(monitor: Monitor, *arguments: Any) -> _Searched:
    """`_search`, in a process of its own.

    Bonmin takes over Ctrl-C. After one it never searches again in that process, and at a second it exits.
    """
    if multiprocessing.current_process().daemon:  # a cluster's worker may have no children
        if stray := [name for name in ("bonmin.opt", "ipopt.opt") if os.path.exists(name)]:
            raise ModelError(
                f"Bonmin would read {stray[0]} in this worker's folder. Remove it, and use solver_options."
            )
        return _search(*arguments)
    with local_pool(1) as pool:
        future = pool.submit(_search_elsewhere, *arguments)
        while not monitor.stop and wait([future], timeout=0.05).not_done:
            monitor.update()
        try:
            return future.result(timeout=2)  # time for its best so far, if it was told to stop too
        except TimeoutError:
            return None, monitor.why
        except BrokenExecutor:
            return None, "its process died"


def solve_with_bonmin(nlp: Transcription, scaled: Scaled, start: Iterate, settings: Settings) -> Result:
    """Branch and bound. The controls with a finite set must be 0 or 1, with size 1."""
    program, integer = nlp.program, np.zeros(nlp.program.n, dtype=bool)
    finite = np.array([values is not None for values in nlp.problem.control_values], dtype=bool)
    for section in nlp.sections:
        integer[section.controls] = finite[section.control_index]
    options: dict[str, Any] = {"print_level": 0, "sb": "yes", "bb_log_level": 0, "nlp_log_level": 0}
    options |= {"tol": settings.tol, "bound_relax_factor": 1e-10, "integer_tolerance": 1e-8}
    if math.isfinite(settings.monitor.remaining):
        options["time_limit"] = max(1e-2, 0.8 * settings.monitor.remaining)
    with compiling():
        y, data, slots = _symbols(nlp, scaled)
        rows = ca.densify(_matrix(program.terms, program.n_rows, program.n_slots) @ slots) * scaled.factor
        model = ca.Function("model", [y, data], [rows[0], rows[scaled.rows[1:].tolist(), :]])
    discrete = integer[scaled.columns].tolist()
    options = {"discrete": discrete, "bonmin": options | dict(settings.solver_options)}
    given = {"lbx": scaled.lower, "ubx": scaled.upper, "lbg": scaled.row_lower, "ubg": scaled.row_upper}
    given |= {"x0": start.y, "p": _data(nlp, scaled)}
    found, ending = _search_apart(settings.monitor, model, options, dict(settings.solver_options), given)
    if found is None or not found["f"][0] < 1e40 or ending not in ("SUCCESS", "LIMIT_EXCEEDED"):
        if ending == "INFEASIBLE":
            return Result(Status.infeasible, "Bonmin found no choice that meets the constraints", start, 0)
        return Result(Status.failed, f"Bonmin stopped with no solution ({ending})", start, 0)
    point = Iterate(np.where(discrete, np.round(found["x"]), found["x"]))
    if ending == "SUCCESS" and not settings.monitor.interrupted:
        return Result(Status.optimal, "Bonmin finished its search", point, 1)
    return Result(Status.feasible, "Bonmin stopped at a limit", point, 1)
