"""What Fatrop and Bonmin share, since both are reached through CasADi's `nlpsol`."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.errors import ModelError


def plugin(name: str, nlp: dict[str, Any], options: dict[str, Any]) -> ca.Function:
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    try:
        return ca.nlpsol(name, name, nlp, quiet | options)
    except RuntimeError as error:
        raise ModelError(f"{name} could not be set up: {str(error).strip().splitlines()[-1]}") from None


def call(solver: ca.Function, options: dict[str, Any], **arguments: Any) -> dict[str, Array] | None:
    """The solver's results, or None if it broke off. It prints only if the user's `options` ask for a log."""
    try:
        with _muted(not any(value for name, value in options.items() if name.endswith("_level"))):
            return {name: np.array(value).ravel() for name, value in solver.call(arguments).items()}
    except RuntimeError as error:
        if "option" in str(error).lower():
            raise ModelError(f"Check solver_options: {str(error).strip().splitlines()[-1]}") from None
        return None


class _Muted:
    """Standard output without what some threads write. `redirect_stdout` would mute all, and in several
    threads at once it may never put the original back."""

    lock = threading.Lock()

    def __init__(self, stream: Any) -> None:
        self.stream, self.threads = stream, set[int]()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() in self.threads else int(self.stream.write(text))

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


@contextmanager
def _muted(wanted: bool) -> Iterator[None]:
    with _Muted.lock:
        muted = sys.stdout if isinstance(sys.stdout, _Muted) else _Muted(sys.stdout)
        if wanted:
            muted.threads.add(threading.get_ident())
            sys.stdout = muted
    try:
        yield
    finally:
        with _Muted.lock:
            muted.threads.discard(threading.get_ident())
            if not muted.threads and sys.stdout is muted:
                sys.stdout = muted.stream
