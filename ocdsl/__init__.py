"""ocdsl: write an optimal control problem once, solve it with any of several methods, and check the answer.

The names here are the public interface; `ocdsl.backend` adds the one for writing a backend.
"""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

# Started in a checkout's root, ./ocdsl hides the installed package, which alone holds backends and models.
__path__ = pkgutil.extend_path(__path__, __name__)

from .errors import Error, ModelError, UnsupportedError
from .language.costs import integral, max_over_time, min_over_time, sum_over_time, switches
from .language.declarations import free
from .language.expr import Expr
from .language.functions import (
    abs,  # noqa: F401
    acos,
    acosh,
    asin,
    asinh,
    atan,
    atan2,
    atanh,
    ceil,
    clip,
    cos,
    cosh,
    erf,
    exp,
    expm1,
    floor,
    hypot,
    log,
    log1p,
    log10,
    maximum,
    minimum,
    norm,
    sign,
    sin,
    sinh,
    sqrt,
    sum,  # noqa: F401
    tan,
    tanh,
    vector,
    where,
)
from .model import Model

if TYPE_CHECKING:
    from .backend import Status
    from .benchmarking import benchmark
    from .language.data.tables import table
    from .results.solution import Solution
    from .results.storage import load
    from .running.compare import compare
    from .running.control.simulate import simulate
    from .running.sweep import sweep
    from .symbolic.from_sympy import from_sympy

__version__ = "0.1.0"

_ON_FIRST_USE = {
    "Solution": ".results.solution",
    "Status": ".backend",
    "benchmark": ".benchmarking",
    "compare": ".running.compare",
    "from_sympy": ".symbolic.from_sympy",
    "load": ".results.storage",
    "simulate": ".running.control.simulate",
    "sweep": ".running.sweep",
    "table": ".language.data.tables",
}

# `abs` and `sum` are public too, but a star import must not replace Python's own.
__all__ = [
    "Error",
    "Expr",
    "Model",
    "ModelError",
    "Solution",
    "Status",
    "UnsupportedError",
    "acos",
    "acosh",
    "asin",
    "asinh",
    "atan",
    "atan2",
    "atanh",
    "benchmark",
    "ceil",
    "clip",
    "compare",
    "cos",
    "cosh",
    "erf",
    "exp",
    "expm1",
    "floor",
    "free",
    "from_sympy",
    "hypot",
    "integral",
    "load",
    "log",
    "log10",
    "log1p",
    "max_over_time",
    "maximum",
    "min_over_time",
    "minimum",
    "norm",
    "sign",
    "simulate",
    "sin",
    "sinh",
    "sqrt",
    "sum_over_time",
    "sweep",
    "switches",
    "table",
    "tan",
    "tanh",
    "vector",
    "where",
]


def __getattr__(name: str) -> Any:
    if name == "models":
        return importlib.import_module(".models", __name__)
    if name in _ON_FIRST_USE:
        return getattr(importlib.import_module(_ON_FIRST_USE[name], __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, "abs", "models", "sum"})
