"""Fatrop and Bonmin, which are reached through CasADi's `nlpsol` and so need the NLP as one expression."""

import contextlib
import io
import math
import multiprocessing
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


def _solver(name: str, nlp: dict[str, ca.SX], options: dict[str, Any]) -> ca.Function:
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    try:
        return ca.nlpsol(name, name, nlp, quiet | options)
    except RuntimeError as error:
        raise ModelError(f"{name} could not be set up: {str(error).strip().splitlines()[-1]}") from None


def _call(solver: ca.Function, aloud: bool, **arguments: Any) -> dict[str, Array] | None:
    silence = contextlib.nullcontext() if aloud else contextlib.redirect_stdout(io.StringIO())
    try:
        with silence:
            return {name: np.array(value).ravel() for name, value in solver.call(arguments).items()}
    except RuntimeError as error:
        if "option" in str(error).lower():
            raise ModelError(f"Check solver_options: {str(error).strip().splitlines()[-1]}") from None
        return None


_Searched = tuple[dict[str, Array] | None, str]


def _search(model: ca.Function, options: dict[str, Any], aloud: bool, point: dict[str, Any]) -> _Searched:
    """Bonmin's answer and its word for how it ended."""
    y, data = model.sx_in()
    cost, rows = model(y, data)
    solver = _solver("bonmin", {"x": y, "p": data, "f": cost, "g": rows}, options)
    found = _call(solver, aloud, **point)
    return found, "ERROR" if found is None else solver.stats()["return_status"]


def _search_apart(monitor: Monitor, *arguments: Any) -> _Searched:
    """`_search`, in a process of its own.

    Bonmin takes over Ctrl-C. After one it never searches again in that process, and at a second it exits.
    """
    if multiprocessing.current_process().daemon:  # a cluster's worker may have no children
        return _search(*arguments)
    with local_pool(1) as pool:
        future = pool.submit(_search, *arguments)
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
    found, ending = _search_apart(settings.monitor, model, options, bool(settings.solver_options), given)
    if found is None or not found["f"][0] < 1e40 or ending not in ("SUCCESS", "LIMIT_EXCEEDED"):
        if ending == "INFEASIBLE":
            return Result(Status.infeasible, "Bonmin found no choice that meets the constraints", start, 0)
        return Result(Status.failed, f"Bonmin stopped with no solution ({ending})", start, 0)
    point = Iterate(np.where(discrete, np.round(found["x"]), found["x"]))
    if ending == "SUCCESS" and not settings.monitor.interrupted:
        return Result(Status.optimal, "Bonmin finished its search", point, 1)
    return Result(Status.feasible, "Bonmin stopped at a limit", point, 1)


def _stage_of_unknowns(nlp: Transcription) -> tuple[Array, int]:
    """The interval, counted over all phases, on which each unknown is chosen; and how many there are."""
    first_stage, count = np.zeros(nlp.program.n, dtype=int), 0
    for section in nlp.sections:
        of_row = count + np.maximum(np.searchsorted(section.edges, np.arange(len(section.states))) - 1, 0)
        first_stage[section.states] = of_row[:, None]
        for piece in section.pieces:
            first_stage[piece.unknowns] = count + piece.intervals[:, None, None]
        if nlp.grid.scheme != "radau":
            first_stage[section.controls] = of_row[-len(section.controls) :, None]
        count += len(section.degrees)
    first_stage[nlp.integrals] = count - 1
    return first_stage, count


class _StageForm:
    """The NLP in the stage form that Fatrop factors by a Riccati recursion.

    The controls of stage k are the unknowns chosen there. Its states are copies of the earlier unknowns
    that are still needed, and the running sums of the carried integrals.
    """

    def __init__(self, nlp: Transcription, scaled: Scaled, settings: Settings) -> None:
        program, (first_stage, count) = nlp.program, _stage_of_unknowns(nlp)
        first_stage, totals = first_stage[scaled.columns], np.append(0, nlp.sums)
        y, data, slots = _symbols(nlp, scaled)
        # An atom lies within one stage: it is an ordinary row, or one term of the objective or of a sum.
        terms, plain = program.terms, np.setdiff1d(scaled.rows, totals)
        summed = terms.only(np.isin(terms.target, totals))
        rows = ca.densify(_matrix(terms, program.n_rows, program.n_slots) @ slots) * scaled.factor
        parts = slots[summed.source.tolist()] * (summed.weight * scaled.factor[summed.target])
        atoms, row_of = ca.vertcat(rows[plain.tolist(), :], parts), np.concatenate([plain, summed.target])
        atom, unknown = (np.array(a, dtype=int) for a in ca.jacobian_sparsity(atoms, y).get_triplet())
        stage, last = np.zeros(len(row_of), dtype=int), first_stage.copy()
        np.maximum.at(stage, atom, first_stage[unknown])
        np.maximum.at(last, unknown, stage[atom])
        variables, constraints, cost = list[ca.SX](), list[ca.SX](), ca.SX(0)
        sizes: dict[str, list[int]] = {"nx": [], "nu": [], "ng": []}
        origins, owners, self.home = list[int](), list[int](), np.zeros(len(first_stage), dtype=int)
        held, state = np.zeros(0, dtype=int), ca.SX.sym("state", len(totals))  # entry 0 is idle: nx >= 1
        for k in range(count):
            new, here = np.flatnonzero(first_stage == k), np.flatnonzero(stage == k)
            control, local = ca.SX.sym("control", len(new)), np.concatenate([held, new])
            copies = ca.vertcat(state, control)[len(totals) :, :]
            values = ca.substitute(atoms[here.tolist(), :], y[local.tolist(), :], copies)
            gains = ca.DM((row_of[here] == totals[:, None]).astype(float)) @ values
            ordinary, stays = np.flatnonzero(here < len(plain)), np.flatnonzero(last[local] > k)
            after = ca.vertcat(state[0], (state[: len(totals)] + gains)[1:, :], copies[stays.tolist(), :])
            own = ca.vertcat(values[ordinary.tolist(), :], state if k == 0 else ca.SX(0, 1))
            self.home[new] = len(origins) + state.numel() + np.arange(len(new))
            origins += [-1] * len(totals) + local.tolist()
            owners += (
                [-1] * after.numel() + row_of[here[ordinary]].tolist() + [-1] * (own.numel() - len(ordinary))
            )
            for name, part in zip(sizes, (state, control, own), strict=True):
                sizes[name].append(part.numel())
            variables += [state, control]
            held, state = local[stays], ca.SX.sym("state", after.numel())
            constraints += [state - after, own]
            cost += gains[0]
        for name, size in zip(sizes, (len(totals), 0, len(totals) - 1), strict=True):
            sizes[name].append(size)
        self.origins = np.array(origins + [-1] * len(totals))
        self.owners = np.array(owners + nlp.sums.tolist())
        self.equality = (self.owners < 0) | program.equality[self.owners]
        form = {"x": ca.vertcat(*variables, state), "p": data, "f": cost}
        form["g"] = ca.densify(ca.vertcat(*constraints, state[1:, :]))
        # Its recursion loses digits as the barrier vanishes, so it cannot meet IPOPT's tolerances.
        options = {"print_level": 0, "tol": max(settings.tol, 2e-8), "constr_viol_tol": 1e-9}
        options |= {"tol_acceptable": 1e-6, "acceptable_iter": 3}
        options["max_iter"] = min(1000, settings.max_iterations)
        options |= {"mu_init": 1e-4 if settings.near else 1.0, **settings.solver_options}
        structure = {"structure_detection": "manual", "N": count, **sizes, "equality": self.equality.tolist()}
        self.solver = _solver("fatrop", form, {**structure, "fatrop": options})


def solve_with_fatrop(nlp: Transcription, scaled: Scaled, start: Iterate, settings: Settings) -> Result:
    """An interior point method that works stage by stage."""
    if not np.isfinite(scaled.values(start.y)).all() or not np.isfinite(scaled.derivatives()[1]).all():
        return Result(Status.failed, "the model or one of its derivatives is not a number", start, 0)
    built: dict[object, _StageForm] = nlp.problem.cached("fatrop", dict)
    key = scaled, settings.tol, settings.near, settings.max_iterations, repr(settings.solver_options)
    if key not in built:
        with compiling():
            built[key] = _StageForm(nlp, scaled, settings)
        if len(built) > 4:
            del built[next(iter(built))]
    staged = built[key]
    lower, upper = np.full(len(staged.origins), -np.inf), np.full(len(staged.origins), np.inf)
    lower[staged.home], upper[staged.home] = scaled.lower, scaled.upper
    bounds = {"lbx": lower, "ubx": upper, "lbg": np.where(staged.equality, 0.0, -np.inf), "ubg": 0.0}
    y = np.append(start.y, 0.0)[staged.origins]
    found = _call(staged.solver, bool(settings.solver_options), x0=y, p=_data(nlp, scaled), **bounds)
    stats = staged.solver.stats() if found else {}
    iterations = int(stats.get("fatrop", {}).get("iterations_count", stats.get("iter_count", 0)))
    if found is None or not stats["success"]:
        return Result(Status.failed, "Fatrop did not converge", Iterate(start.y), iterations)
    multipliers = np.zeros(nlp.program.n_rows + 1)
    multipliers[staged.owners] = found["lam_g"]
    point = Iterate(found["x"][staged.home], multipliers[scaled.rows[1:]])
    return Result(Status.optimal, "Fatrop converged", point, iterations)
