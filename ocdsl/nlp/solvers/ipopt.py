"""IPOPT, through the C interface of the library that CasADi ships.

CasADi's own `nlpsol` would first analyse the whole NLP as one graph, which costs more than most solves.
"""

import ctypes
import math
import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from ctypes import c_bool, c_char_p, c_double, c_int, c_void_p, py_object
from functools import cache
from numbers import Real
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.errors import Error, ModelError
from ocdsl.nlp.outcome import Settings

from .interior import Run, hessian_pattern, ipopt_options
from .scaled import Iterate, Nlp, Result

_POINT = c_bool, c_int, c_void_p, c_bool
_VALUES = ctypes.CFUNCTYPE(*_POINT, c_void_p, py_object)
_ROWS = ctypes.CFUNCTYPE(*_POINT, c_int, c_void_p, py_object)
_JACOBIAN = ctypes.CFUNCTYPE(*_POINT, c_int, c_int, *[c_void_p] * 3, py_object)
_HESSIAN = ctypes.CFUNCTYPE(*_POINT, c_double, c_int, c_void_p, c_bool, c_int, *[c_void_p] * 3, py_object)
_PROGRESS = ctypes.CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, py_object)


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
    sizes: list[Any] = [c_int, c_void_p, c_void_p, c_int, c_void_p, c_void_p, c_int, c_int, c_int]
    library.CreateIpoptProblem.argtypes = [*sizes, _VALUES, _ROWS, _VALUES, _JACOBIAN, _HESSIAN]
    library.CreateIpoptProblem.restype = c_void_p
    library.FreeIpoptProblem.argtypes = [c_void_p]
    library.SetIntermediateCallback.argtypes = [c_void_p, _PROGRESS]
    library.IpoptSolve.argtypes = [*[c_void_p] * 7, py_object]
    for kind, value in (("Str", c_char_p), ("Int", c_int), ("Num", c_double)):
        function = getattr(library, f"AddIpopt{kind}Option")
        function.argtypes, function.restype = [c_void_p, c_char_p, value], c_bool
    return library


def _guarded(function: Callable[..., bool]) -> Callable[..., bool]:
    """A callback, whose first arguments are the point and whose last is the `Run`."""

    def call(n: int, y: int | None, new: bool, *rest: Any) -> bool:
        run = rest[-1]
        try:
            if new and y:
                ctypes.memmove(run.address, y, 8 * n)
                run.moved()
            return function(*rest)
        except BaseException as error:  # it cannot cross IPOPT's frames; `result` raises it
            run.error = error
            return False

    return call


def _write(address: int, values: Array) -> bool:
    ctypes.memmove(address, values.tobytes(), values.nbytes)
    return not len(values) or math.isfinite(np.add.reduce(values))


def _write_pattern(entries: tuple[Array, Array], rows: int, columns: int) -> bool:
    return _write(rows, entries[0].astype(np.intc)) and _write(columns, entries[1].astype(np.intc))


def _jacobian(m: int, count: int, rows: int, columns: int, out: int, run: Run) -> bool:
    if not out:
        return _write_pattern(run.nlp.jacobian_entries, rows, columns)
    return _write(out, run.derivatives()[1])


def _hessian(weight: float, m: int, multipliers: int, *rest: Any) -> bool:
    _, _, rows, columns, out, run = rest
    if not out:
        return _write_pattern(hessian_pattern(run.nlp), rows, columns)
    weights = np.empty(m + 1)
    weights[0], weights[1:] = weight, np.frombuffer(ctypes.string_at(multipliers, 8 * m) if m else b"")
    return _write(out, run.hessian(weights))


_CALLBACKS = (
    _VALUES(_guarded(lambda out, run: _write(out, run.values[:1]))),
    _ROWS(_guarded(lambda m, out, run: _write(out, run.values[1:]))),
    _VALUES(_guarded(lambda out, run: _write(out, run.derivatives()[0]))),
    _JACOBIAN(_guarded(_jacobian)),
    _HESSIAN(_guarded(_hessian)),
)
"""In the order in which IPOPT wants them."""


@_PROGRESS
def _on_progress(*arguments: Any) -> bool:
    run: Run = arguments[-1]
    try:
        return run.progress(*arguments[:-1])
    except BaseException as error:
        run.error = error
        return False


@contextmanager
def _catching_signals(run: Run) -> Iterator[None]:
    """A signal's handler may raise on the way into a callback, before any `try`. ctypes would only print
    that."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def keep(unraisable: Any) -> None:
        if "ctypes callback" in (unraisable.err_msg or ""):
            run.error = unraisable.exc_value
        else:
            hook(unraisable)

    hook, sys.unraisablehook = sys.unraisablehook, keep
    try:
        yield
    finally:
        sys.unraisablehook = hook


def _add_option(handle: int, name: str, value: str | int | float) -> bool:
    if isinstance(value, str):
        return bool(_library().AddIpoptStrOption(handle, name.encode(), value.encode()))
    add = _library().AddIpoptIntOption if isinstance(value, int) else _library().AddIpoptNumOption
    return bool(add(handle, name.encode(), value))


@cache
def _silent_instance() -> "Ipopt":
    """IPOPT prints a complaint about each option that it rejects, until a solve has lowered its print
    level."""
    none, no_entries = np.zeros(0), (np.zeros(0, dtype=int),) * 2
    nlp: Any = SimpleNamespace(lower=-np.ones(1), upper=np.ones(1), row_lower=none, row_upper=none)
    nlp.jacobian_entries = nlp.hessian_entries = no_entries
    nlp.values, nlp.derivatives, nlp.hessian = np.zeros_like, lambda: (np.zeros(1), none), lambda _: none
    instance = Ipopt(nlp, Settings())
    instance.solve(Iterate(np.zeros(1)), Settings(max_iterations=0))
    return instance


def typed_options(options: Mapping[str, Any], strict: bool = True) -> dict[str, Any]:
    """The user's options, each in the type that IPOPT wants: 100 may stand for 100.0, and True for "yes".

    Unless `strict`, one that the bundled IPOPT rejects is left for another build to judge.
    """
    typed = {}
    for given, value in options.items():
        name, forms = given.removeprefix("ipopt."), list[Any]()
        if isinstance(value, bool | np.bool_):
            forms = ["yes" if value else "no"]
        elif isinstance(value, str | os.PathLike):
            forms = [os.fspath(value)]
        elif isinstance(value, Real) and abs(value) <= sys.float_info.max:  # type: ignore[operator]
            whole = float(value).is_integer() and abs(float(value)) < 2**31  # a C int would wrap around
            forms = [int(float(value)), float(value)] if whole else [float(value)]
        accepted = [form for form in forms if _add_option(_silent_instance().handle, name, form)]
        if not (accepted or (forms and not strict)):
            raise ModelError(f"IPOPT has no option {name!r} that takes {value!r}. See its list of options.")
        typed[name] = (accepted or forms)[0]
    return typed


class Ipopt:
    """An IPOPT instance for one NLP. It serves again while the bounds and the user's options stay."""

    def __init__(self, nlp: Nlp, settings: Settings) -> None:
        self._nlp, self._user_options = nlp, dict(settings.solver_options)
        self._bounds = [np.clip(b, -1e20, 1e20) for b in (nlp.lower, nlp.upper, nlp.row_lower, nlp.row_upper)]
        self._options, self._typed = dict[str, Any](), typed_options(settings.solver_options)
        lower, upper, row_lower, row_upper = (bound.ctypes.data for bound in self._bounds)
        m, library = len(nlp.row_lower), _library()
        rows = (m, row_lower, row_upper) if m else (0, None, None)
        counts = len(nlp.jacobian_entries[0]), len(nlp.hessian_entries[0]) + len(nlp.lower)
        self.handle = library.CreateIpoptProblem(len(nlp.lower), lower, upper, *rows, *counts, 0, *_CALLBACKS)
        if not self.handle:
            raise Error("IPOPT did not accept the problem's sizes.")
        weakref.finalize(self, library.FreeIpoptProblem, self.handle)
        library.SetIntermediateCallback(self.handle, _on_progress)

    def serves(self, nlp: Nlp, settings: Settings) -> bool:
        bounds = zip(self._bounds, (nlp.lower, nlp.upper), strict=False)
        same = nlp is self._nlp and self._user_options == settings.solver_options
        return same and all((old == np.clip(new, -1e20, 1e20)).all() for old, new in bounds)

    def solve(self, start: Iterate, settings: Settings) -> Result:
        for name, value in (ipopt_options(settings, start.rows is not None) | self._typed).items():
            if self._options.get(name) != value:
                _add_option(self.handle, name, value)
                self._options[name] = value
        y, m = start.y.copy(), len(self._nlp.row_lower)
        given = (start.rows, m), (start.lower, len(y)), (start.upper, len(y))
        duals = [np.zeros(size) if values is None else values.copy() for values, size in given]
        run = Run(self._nlp, settings, start.y)
        with _catching_signals(run):
            code = _library().IpoptSolve(
                self.handle, y.ctypes.data, None, None, *(d.ctypes.data for d in duals), run
            )
        return run.result(code, Iterate(y, *duals))
