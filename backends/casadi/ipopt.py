"""IPOPT, through the C interface of the library that CasADi ships.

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

from ocdsl.compiler.problem import Array
from ocdsl.errors import Error, ModelError

from .interior import Run, hessian_pattern, ipopt_options
from .nlp import Iterate, Nlp, Result
from .outcome import Settings

_VALUES = ctypes.CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_void_p, c_void_p)
_ROWS = ctypes.CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_int, c_void_p, c_void_p)
_JACOBIAN = ctypes.CFUNCTYPE(c_bool, c_int, c_void_p, c_bool, c_int, c_int, *[c_void_p] * 4)
_HESSIAN = ctypes.CFUNCTYPE(
    c_bool, c_int, c_void_p, c_bool, c_double, c_int, c_void_p, c_bool, c_int, *[c_void_p] * 4
)
_PROGRESS = ctypes.CFUNCTYPE(c_bool, c_int, c_int, *[c_double] * 8, c_int, c_void_p)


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

    def jacobian(run: Run, m: int, count: int, rows: int, columns: int, out: int, _: Any) -> bool:
        return write(out, run.derivatives()[1]) if out else pattern(run.nlp.jacobian_entries, rows, columns)

    def hessian(run: Run, weight: float, m: int, multipliers: int, *rest: Any) -> bool:
        _, _, rows, columns, out, _ = rest
        if not out:
            return pattern(hessian_pattern(run.nlp), rows, columns)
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
        run = self._state.run = Run(self._nlp, settings, start.y)
        self._state.address = run.y.ctypes.data
        code = _library().IpoptSolve(
            self._handle, y.ctypes.data, None, None, *(d.ctypes.data for d in duals), None
        )
        self._state.run = None
        return run.result(code, Iterate(y, *duals))
