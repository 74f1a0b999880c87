"""Reading a user's model file."""

from __future__ import annotations

import codecs
import importlib
import inspect
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from .errors import Error, ModelError, Source, unknown
from .model import Model


def settings_of(build: Callable[..., Any]) -> list[str] | None:
    """The names that a `build` function takes; None if it takes any."""
    parameters = inspect.signature(build).parameters.values()
    return None if any(p.kind is p.VAR_KEYWORD for p in parameters) else [p.name for p in parameters]


def build_with(build: Callable[..., Any], settings: Mapping[str, Any]) -> Model:
    known = settings_of(build)
    for name in settings:
        if known is not None and name not in known:
            raise unknown("setting", name, known)
    model = build(**settings)
    if not isinstance(model, Model):
        source = Source(build.__code__.co_filename, build.__code__.co_firstlineno)
        raise ModelError(f"build() must return the model, but it returned {model!r}.", source)
    return model


@contextmanager
def _users_errors(path: Path) -> Iterator[None]:
    """Report what a model file raises by its own line."""
    try:
        yield
    except Error:
        raise
    except SyntaxError as error:
        raise ModelError(
            f"SyntaxError: {error.msg}", Source(error.filename or str(path), error.lineno or 1)
        ) from None
    except (Exception, SystemExit) as error:
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        line = f"\n    {frames[-1].line}" if frames and frames[-1].line else ""
        source = Source(str(path), (frames[-1].lineno if frames else None) or 1)
        raise ModelError(f"{type(error).__name__}: {error}{line}", source) from None


def _run(path: Path) -> ModuleType:
    module = ModuleType("__ocdsl_model__")
    module.__file__ = str(path)
    folder = str(path.resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)  # so that it can import its neighbours
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        data = path.read_bytes()
        # Python reads no UTF-16, which is what Windows PowerShell writes.
        source = data.decode("utf-16") if data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE) else data
        exec(compile(source, str(path), "exec", dont_inherit=True), module.__dict__)
    finally:
        del sys.modules[module.__name__]  # so that its functions travel to workers by value
    return module


def open_model(name: str, settings: Mapping[str, Any]) -> tuple[Model, dict[str, Any]]:
    """The model in a file or in the library, and the settings that turned out to be its parameters."""
    library, path = importlib.import_module("ocdsl.models"), Path(name)
    if not path.is_file():
        if name not in library.names():
            if path.suffix or len(path.parts) > 1:
                raise Error(f"There is no model file {name}. `ocdsl models` lists the library.")
            raise Error(unknown("model", name, library.names()).reason)
        module = importlib.import_module(f"ocdsl.models.{name}")
        path = Path(str(module.__file__))
    else:
        with _users_errors(path):
            module = _run(path)
    model, build = getattr(module, "model", None), getattr(module, "build", None)
    known = settings_of(build) if callable(build) else []
    taken = {key: value for key, value in settings.items() if known is None or key in known}
    if callable(build) and (taken or not isinstance(model, Model)):
        with _users_errors(path):
            model = build_with(build, taken)
    if not isinstance(model, Model):
        raise Error(f"{name} has no top-level `model`, and no `build()` that returns one.")
    parameters = [declared.variable.name for declared in model._of("parameter")]
    for key in settings:
        if key not in taken and key not in parameters:
            raise unknown("setting or parameter", key, [*(known or []), *parameters])
    return model, {key: value for key, value in settings.items() if key not in taken}
