"""The errors that ocdsl raises, and the helpers that word them."""

from __future__ import annotations

import difflib
import os
import sys
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from types import FrameType
from typing import Any

_HERE = os.path.dirname(__file__) + os.sep
_LIBRARIES = (
    "numpy",
    "scipy",
    "sympy",
    "casadi",
    "functools",
    "contextlib",
    "dataclasses",
    "builtins",
    "pandas",
)
_WARNED: dict[Any, Any] = {}


@dataclass(frozen=True)
class Source:
    """A place in the user's code."""

    file: str
    line: int

    def __str__(self) -> str:
        return f"{self.file}, line {self.line}"


def caller() -> Source | None:
    """The innermost line on the stack that belongs to the user and not to a library."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None:
        file = frame.f_code.co_filename
        module = str(frame.f_globals.get("__name__", ""))
        ours = file.startswith(_HERE) or module.startswith("ocdsl.backends") or module == "ocdsl.models"
        if not ours and module.partition(".")[0] not in _LIBRARIES:
            return Source(file, frame.f_lineno)
        frame = frame.f_back
    return None


def warn(message: str, source: Source | None = None) -> None:
    """A `UserWarning` that points at the user's line."""
    source = source or caller() or Source("<model>", 0)
    warnings.warn_explicit(message, UserWarning, source.file, source.line, registry=_WARNED)


class Error(Exception):
    """The base of every error that ocdsl raises on purpose."""


class ModelError(Error):
    """The model, or the request to solve it, is wrong. The message names the user's file and line."""

    def __init__(self, reason: str, source: Source | None = None) -> None:
        self.reason = reason
        self.source = source or caller()
        super().__init__(f"{self.source}: {reason}" if self.source else reason)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.reason, self.source)


class UnsupportedError(Error):
    """A backend cannot take a model. `reasons` says why, and `alternatives` which backends can."""

    def __init__(self, backend: str, reasons: Sequence[str], alternatives: Sequence[str] = ()) -> None:
        self.backend, self.reasons, self.alternatives = backend, tuple(reasons), tuple(alternatives)
        lines = [f"The {backend} backend cannot take this model:", *(f"  - {r}" for r in reasons)]
        if alternatives:
            lines.append(f"These backends can: {', '.join(alternatives)}.")
        super().__init__("\n".join(lines))

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.backend, self.reasons, self.alternatives)


def unknown(kind: str, name: object, known: Iterable[str]) -> ModelError:
    """The error for a name that does not exist, with the nearest one that does."""
    choices = list(dict.fromkeys(known))
    if not choices:
        return ModelError(f"Unknown {kind} {name!r}: there is none to choose from here.")
    nearest = difflib.get_close_matches(str(name), choices, n=1, cutoff=0)[0]
    listed = ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")
    return ModelError(f"Unknown {kind} {name!r}. Did you mean {nearest!r}? The choices are: {listed}.")
