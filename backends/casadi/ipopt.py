"""IPOPT, through the C interface of the library that CasADi ships, or through cyipopt.

CasADi's own `nlpsol` would first analyse the whole NLP as one graph, which costs more than most solves.
"""

from __future__ import annotations

import ctypes
import os
import weakref
from collections.abc import Callable, Mapping
from ctypes import c_bool, c_char_p, c_double, c_int, c_void_p
from functools import cache
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.backend import Status
from ocdsl.compiler.problem import Array
from ocdsl.errors import Error, ModelError

from .nlp import Iterate, Nlp, Result
from .outcome import Settings

_ENDINGS = {
    0: (Status.optimal, "IPOPT converged"),
    1: (Status.optimal, "IPOPT converged to its acceptable level"),
    2: (Status.infeasible, "IPOPT found no point nearby that meets the constraints"),
    3: (Status.failed, "IPOPT's steps became too small"),
    4: (Status.unbounded, "the solution grows without bound"),
    6: (Status.optimal, "IPOPT solved the equations, which leave nothing to choose"),
    -1: (Status.failed, "IPOPT reached its limit of iterations"),
    -2: (Status.failed, "IPOPT could not get back to the constraints"),
    -3: (Status.failed, "IPOPT could not compute a step"),
    -10: (Status.failed, "there are more equality constraints than unknowns"),
    -13: (Status.failed, "the model or one of its derivatives is not a number"),
}
_STOPPED, _BAD_OPTION = 5, -12
_FEASIBLE = 1e-8
_FADING, _LEAST_DAMPING, _LARGE = 0.6, 1e-3, 2000
_VALUES = ctypes.CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_void_p, c_void_p)
_ROWS = ctypes.CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_int, c_void_p, c_void_p)
_JACOBIAN = ctypes.CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_int, c_int, *[c_void_p] * 4)
_HESSIAN = ctypes.CFUNCTYPE(
    c_bool, c_int, c_void_p, c_bool, c_double, c_int, c_void_p, c_bool, c_int, *[c_void_p] * 4
)
_PROGRESS = ctypes.CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)


def ipopt_options(settings: Settings, warm: bool) -> dict[str, Any]:
    """The options for an NLP that is scaled already. `warm` says that the start has multipliers."""
    near = warm or settings.near
    push = 1e-3 if near else 1e-2
    options = {
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",
        "nlp_scaling_method": "none",
        "tol": settings.tol,
        "acceptable_tol": max(1e-6, settings.tol),
        "acceptable_iter": 8,
        "constr_viol_tol": min(1e-9, 1e-3 * settings.feasibility_tol),
        "acceptable_constr_viol_tol": 1e-9,
        "bound_relax_factor": 1e-11,
        "max_iter": settings.max_iterations,
        "diverging_iterates_tol": 1e13,
        "mu_strategy": "adaptive" if settings.adaptive else "monotone",
        "mu_init": 1e-7 if warm else 0.1 if not near else 1e-4 if settings.adaptive else 1e-5,
        "bound_push": push,
        "bound_frac": push,
        "slack_bound_push": push,
        "slack_bound_frac": push,
        "mu_oracle": "probing" if near else "quality-function",
        "constr_mult_init_max": 1e9 if near else 1e3,
        "bound_mult_init_method": "mu-based" if near else "constant",
        "warm_start_init_point": "yes" if warm else "no",
        # QAMD copes with the dense column of a free final time. Near a solution our own scaling holds, but
        # far from one MUMPS would delay so many pivots that its factors became dense.
        "mumps_pivot_order": 6,
        "mumps_permuting_scaling": 0,
        "mumps_mem_percent": 100,
        "mumps_scaling": 0 if near else 7,
        "min_refinement_steps": 0,
    }
    for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"):
        options[f"warm_start_{name}"] = 1e-6
    return options | {name.removeprefix("ipopt."): value for name, value in settings.solver_options.items()}


def _hessian_entries(nlp: Nlp) -> tuple[Array, Array]:
    """The NLP's own, and then the diagonal for the damping. IPOPT adds entries that share a place."""
    rows, columns = (np.append(index, np.arange(len(nlp.lower))) for index in nlp.hessian_entries)
    return rows, columns


class _Run:
    """One solve: evaluates each point once, and keeps the best feasible iterate in case it is cut short."""

    def __init__(self, nlp: Nlp, settings: Settings, start: Array) -> None:
        self.nlp, self.monitor, self.y = nlp, settings.monitor, start.copy()
        self.iterations, self.best, self.lowest = 0, start, np.inf
        self.error: BaseException | None = None
        # With no multipliers yet the Hessian may be zero, and MUMPS fills a large singular matrix completely.
        self._damping = max(
            settings.damping, _LEAST_DAMPING * (len(start) > _LARGE and not settings.warm_start)
        )
        self.moved()

    def hessian(self, multipliers: Array) -> Array:
        """The entries of `_hessian_entries`."""
        damping = self._damping * _FADING**self.iterations * multipliers[0]
        return np.concatenate([self.nlp.hessian(multipliers), np.full(len(self.y), damping)])

    def moved(self) -> None:
        self.values = self.nlp.values(self.y)
        self._derivatives: tuple[Array, Array] | None = None

    def derivatives(self) -> tuple[Array, Array]:
        if self._derivatives is None:
            self._derivatives = self.nlp.derivatives()
        return self._derivatives

    def progress(self, mode: int, iteration: int, objective: float, violation: float, *_: Any) -> bool:
        self.iterations = iteration
        if mode == 0 and violation < _FEASIBLE and self.values[0] == objective < self.lowest:
            self.best, self.lowest = self.y.copy(), objective
        self.monitor.update()
        return self.error is None and not self.monitor.stop

    def result(self, code: int, point: Iterate) -> Result:
        if self.error is not None:
            raise self.error
        if code == _BAD_OPTION:
            raise ModelError("IPOPT cannot use these solver_options; a linear solver may not be installed.")
        status, message = _ENDINGS.get(code, (Status.failed, f"IPOPT stopped with code {code}"))
        if code == _STOPPED:
            message = f"stopped by {self.monitor.why}"
        if status in (Status.failed, Status.infeasible) and self.lowest < np.inf:
            return Result(Status.feasible, message, Iterate(self.best), self.iterations)
        return Result(status, message, point, self.iterations)


@cache
def _library() -> ctypes.CDLL:
    ca.has_nlpsol("ipopt")  # loads the libraries that IPOPT needs, on every system
    folder = Path(ca.__file__).parent
    for pattern in ("libipopt.so.?", "libipopt.?.dylib", "libipopt-?.dll", "libipopt.*", "ipopt*.dll"):
        for path in sorted(folder.glob(pattern)):
            if path.suffix not in (".la", ".a", ".lib"):
                return _declared(ctypes.CDLL(os.fspath(path)))
    from ctypes.util import find_library

    if name := find_library("ipopt"):
        return _declared(ctypes.CDLL(name))
    raise Error("This CasADi came without IPOPT. Install it with pip, or use solver='cyipopt'.")


def _declared(library: ctypes.CDLL) -> ctypes.CDLL:
    sizes = [c_int, c_void_p, c_void_p, c_int, c_void_p, c_void_p, c_int, c_int, c_int]
    library.CreateIpoptProblem.argtypes = [*sizes, _VALUES, _ROWS, _VALUES, _JACOBIAN, _HESSIAN]
    library.CreateIpoptProblem.restype = c_void_p
    library.FreeIpoptProblem.argtypes = [c_void_p]
    library.SetIntermediateCallback.argtypes = [c_void_p, _PROGRESS]
    library.IpoptSolve.argtypes = [c_void_p] * 8
    for kind, value in (("Str", c_char_p), ("Int", c_int), ("Num", c_double)):
        function = getattr(library, f"AddIpopt{kind}Option")
        function.argtypes, function.restype = [c_void_p, c_char_p, value], c_bool
    return library


def _callbacks(state: SimpleNamespace) -> list[Any]:
    """IPOPT's view of ``state.run``, in the order in which it wants them."""

    def guarded(function: Callable[..., bool]) -> Callable[..., bool]:
        def call(n: int, y: int | None, new: bool, *rest: Any) -> bool:
            run = state.run
            try:
                if new and y:
                    ctypes.memmove(state.address, y, 8 * n)
                    run.moved()
                return function(run, *rest)
            except BaseException as error:  # it cannot cross IPOPT's frames; `result` raises it
                run.error = error
                return False

        return call

    def write(address: int, values: Array) -> bool:
        ctypes.memmove(address, values.tobytes(), values.nbytes)
        return bool(np.isfinite(values).all())

    def pattern(entries: tuple[Array, Array], rows: int, columns: int) -> bool:
        return write(rows, entries[0].astype(np.intc)) and write(columns, entries[1].astype(np.intc))

    def jacobian(run: _Run, m: int, count: int, rows: int, columns: int, out: int, _: Any) -> bool:
        return write(out, run.derivatives()[1]) if out else pattern(run.nlp.jacobian_entries, rows, columns)

    def hessian(run: _Run, weight: float, m: int, multipliers: int, *rest: Any) -> bool:
        _, _, rows, columns, out, _ = rest
        if not out:
            return pattern(_hessian_entries(run.nlp), rows, columns)
        weights = np.full(m + 1, weight)
        ctypes.memmove(weights.ctypes.data + 8, multipliers, 8 * m)
        return write(out, run.hessian(weights))

    return [
        _VALUES(guarded(lambda run, out, _: write(out, run.values[:1]))),
        _ROWS(guarded(lambda run, m, out, _: write(out, run.values[1:]))),
        _VALUES(guarded(lambda run, out, _: write(out, run.derivatives()[0]))),
        _JACOBIAN(guarded(jacobian)),
        _HESSIAN(guarded(hessian)),
        _PROGRESS(lambda *arguments: state.run.progress(*arguments)),
    ]


class Ipopt:
    """An IPOPT instance for one NLP. It serves again while the bounds and the user's options stay."""

    def __init__(self, nlp: Nlp, settings: Settings) -> None:
        self._nlp, self._user_options = nlp, dict(settings.solver_options)
        self._bounds = [np.clip(b, -1e20, 1e20) for b in (nlp.lower, nlp.upper, nlp.row_lower, nlp.row_upper)]
        self._state, self._options = SimpleNamespace(), dict[str, Any]()
        self._callbacks = _callbacks(self._state)
        lower, upper, row_lower, row_upper = (bound.ctypes.data for bound in self._bounds)
        m, library = len(nlp.row_lower), _library()
        rows = (m, row_lower, row_upper) if m else (0, None, None)
        counts = len(nlp.jacobian_entries[0]), len(nlp.hessian_entries[0]) + len(nlp.lower)
        self._handle = library.CreateIpoptProblem(
            len(nlp.lower), lower, upper, *rows, *counts, 0, *self._callbacks[:5]
        )
        if not self._handle:
            raise Error("IPOPT did not accept the problem's sizes.")
        weakref.finalize(self, library.FreeIpoptProblem, self._handle)
        library.SetIntermediateCallback(self._handle, self._callbacks[5])

    def serves(self, nlp: Nlp, settings: Settings) -> bool:
        bounds = zip(self._bounds, (nlp.lower, nlp.upper), strict=False)
        same = nlp is self._nlp and self._user_options == settings.solver_options
        return same and all((old == np.clip(new, -1e20, 1e20)).all() for old, new in bounds)

    def _set(self, options: Mapping[str, Any]) -> None:
        library = _library()
        for name, value in options.items():
            if name in self._options and self._options[name] == value:
                continue
            key, value = name.encode(), ("no", "yes")[value] if isinstance(value, bool) else value
            if isinstance(value, str):
                accepted = library.AddIpoptStrOption(self._handle, key, value.encode())
            elif isinstance(value, int | np.integer):
                accepted = library.AddIpoptIntOption(self._handle, key, int(value))
                accepted = accepted or library.AddIpoptNumOption(self._handle, key, float(value))
            else:
                accepted = isinstance(value, float) and library.AddIpoptNumOption(self._handle, key, value)
            if not accepted:
                raise ModelError(
                    f"IPOPT has no option {name!r} that takes {value!r}. See its list of options."
                )
            self._options[name] = value

    def solve(self, start: Iterate, settings: Settings) -> Result:
        self._set(ipopt_options(settings, start.rows is not None))
        y, m = start.y.copy(), len(self._nlp.row_lower)
        given = (start.rows, m), (start.lower, len(y)), (start.upper, len(y))
        duals = [np.zeros(size) if values is None else values.copy() for values, size in given]
        run = self._state.run = _Run(self._nlp, settings, start.y)
        self._state.address = run.y.ctypes.data
        code = _library().IpoptSolve(
            self._handle, y.ctypes.data, None, None, *(d.ctypes.data for d in duals), None
        )
        self._state.run = None
        return run.result(code, Iterate(y, *duals))


def solve_with_cyipopt(nlp: Nlp, start: Iterate, settings: Settings) -> Result:
    """The same solve with the user's own build of IPOPT."""
    try:
        import cyipopt
    except ImportError:
        raise ModelError("solver='cyipopt' needs its package: pip install 'ocdsl[cyipopt]'.") from None
    run = _Run(nlp, settings, start.y)

    def at(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(y: Array, *rest: Any) -> Any:
            if not np.array_equal(y, run.y):
                run.y[:] = y
                run.moved()
            values = function(*rest)
            if not np.isfinite(values).all():
                raise cyipopt.CyIpoptEvaluationError()
            return values

        return call

    callbacks = SimpleNamespace(
        objective=at(lambda: run.values[0]),
        constraints=at(lambda: run.values[1:]),
        gradient=at(lambda: run.derivatives()[0]),
        jacobian=at(lambda: run.derivatives()[1]),
        jacobianstructure=lambda: nlp.jacobian_entries,
        hessian=at(lambda multipliers, weight: run.hessian(np.append(weight, multipliers))),
        hessianstructure=lambda: _hessian_entries(nlp),
        intermediate=lambda *arguments: run.progress(*arguments),
    )
    bounds = nlp.lower, nlp.upper, nlp.row_lower, nlp.row_upper
    solver = cyipopt.Problem(len(start.y), len(nlp.row_lower), callbacks, *bounds)
    for name, value in ipopt_options(settings, start.rows is not None).items():
        try:
            solver.add_option(name, value)
        except TypeError:
            if name in settings.solver_options:  # a build without MUMPS lacks some of our own
                raise ModelError(f"IPOPT has no option {name!r} that takes {value!r}.") from None
    duals = {} if start.rows is None else {"lagrange": start.rows, "zl": start.lower, "zu": start.upper}
    y, info = solver.solve(start.y, **{name: list(np.asarray(values)) for name, values in duals.items()})
    return run.result(info["status"], Iterate(y, info["mult_g"], info["mult_x_L"], info["mult_x_U"]))
