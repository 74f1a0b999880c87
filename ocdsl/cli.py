"""The command line. It exits with 0 on success, 1 on a failed solve and 2 on bad input."""

from __future__ import annotations

import ast
import importlib
import json
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import ocdsl as oc
from ocdsl.compiler.problem import ADDED, Block
from ocdsl.results.files import csv_text, write_text
from ocdsl.results.reporting.tables import Table, trace_table
from ocdsl.results.storage import plain

from .model_files import open_model

app = typer.Typer(
    help="Solve optimal control models, and compare methods on them.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
)

Name = Annotated[str, typer.Argument(metavar="MODEL", help="A model file, or a name from `ocdsl models`.")]
Backend = Annotated[str, typer.Option(help="A name, name:method, a chain a+b, auto or global.")]
Steps = Annotated[int | None, typer.Option(help="The number of equal intervals.")]
Scheme = Annotated[
    str | None, typer.Option(help="euler, heun, implicit_euler, rk4, or a collocation scheme.")
]
Sets = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A setting or a parameter.")
]
Options = Annotated[
    list[str] | None, typer.Option("--option", metavar="NAME=VALUE", help="An option of the solve.")
]
Pure = Annotated[
    bool, typer.Option("--pure", help="The published method alone: no pilot, polish or fallback.")
]
Backends = Annotated[list[str] | None, typer.Option(help="Only these; repeat it, or use commas.")]
Folder = Annotated[Path | None, typer.Option(metavar="DIR", help="Save each result here, and resume.")]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Plot = Annotated[Path | None, typer.Option(metavar="FILE", help="Draw to a .png, .svg or .pdf file.")]
Html = Annotated[Path | None, typer.Option(metavar="FILE", help="Write a self-contained report.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler.")]

_EXPORTS = {".md": "to_markdown", ".csv": "to_csv", ".json": "to_json", ".tex": "to_latex"}
_UNWIND_SECONDS = 3.0  # ample to end the workers, and well within the ten that Docker waits before it kills


@app.command()
def solve(
    name: Name,
    backend: Backend = "auto",
    steps: Steps = None,
    scheme: Scheme = None,
    sets: Sets = None,
    option: Options = None,
    pure: Pure = False,
    as_json: Json = False,
    plot: Plot = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Save the solution, or a .csv table.")
    ] = None,
    html: Html = None,
) -> None:
    """Solve a model with one backend."""
    _check_targets(plot, out, html)
    model, options = _inputs(name, sets, _options(option, steps, scheme, pure))
    with redirect_stdout(sys.stderr):
        solution = model.solve(options.pop("backend", backend), **options)
    print(json.dumps(_summary(solution), indent=2) if as_json else _report(solution), flush=True)
    drawable = solution.trajectory is not None
    if out and (drawable or out.suffix.lower() != ".csv"):
        (solution.to_csv if out.suffix.lower() == ".csv" else solution.save)(out)
    if plot and (drawable or solution.candidate.feedback):
        _draw(solution, plot)
    if html:
        solution.to_html(html)
    raise typer.Exit(0 if solution.success else 1)


@app.command()
def compare(
    name: Name,
    backend: Backends = None,
    steps: Steps = None,
    scheme: Scheme = None,
    sets: Sets = None,
    option: Options = None,
    pure: Pure = False,
    as_json: Json = False,
    plot: Plot = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the table: .md, .csv, .json or .tex.")
    ] = None,
    html: Html = None,
    scheduler: Scheduler = None,
) -> None:
    """Run every backend that takes a model, and rank the results."""
    _check_targets(plot, out, html)
    if out and out.suffix.lower() not in _EXPORTS:
        raise oc.Error(f"Cannot tell the format of {out}: end the name with {', '.join(_EXPORTS)}.")
    model, options = _inputs(name, sets, _options(option, steps, scheme, pure))
    with _executor(scheduler) as executor:
        result = oc.compare(model, _split(backend), executor=executor, show=False, **options)
    print(result.to_json() if as_json else result, flush=True)
    if out:
        getattr(result, _EXPORTS[out.suffix.lower()])(out)
    if plot and result._plotted():
        _draw(result, plot)
    if html:
        result.to_html(html)
    raise typer.Exit(0 if result.best else 1 if result.solutions else 2)


@app.command()
def benchmark(
    names: Annotated[
        list[str] | None, typer.Argument(metavar="[MODEL]...", help="Files or names; by default the library.")
    ] = None,
    backend: Backends = None,
    steps: Steps = None,
    scheme: Scheme = None,
    option: Options = None,
    pure: Pure = False,
    as_json: Json = False,
    plot: Plot = None,
    out: Folder = None,
    html: Html = None,
    scheduler: Scheduler = None,
) -> None:
    """Compare backends on many models, and draw their performance profiles."""
    from .benchmarking import benchmark
    from .running.resuming import result_folder

    result_folder(out)  # the pictures may go there too
    _check_targets(plot, html)
    options = _options(option, steps, scheme, pure)
    with _executor(scheduler) as executor, redirect_stdout(sys.stderr):
        models = names or oc.models.names()
        result = benchmark(models, _split(backend), executor=executor, out=out, show=False, **options)
    print(result.to_json() if as_json else result, flush=True)
    if out:
        result.to_csv(out / "summary.csv")
    if plot:
        _draw(result, plot)
    if html:
        result.to_html(html)
    raise typer.Exit(0 if all(comparison.best for comparison in result.comparisons.values()) else 1)


@app.command()
def sweep(
    name: Name,
    over: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUES", help="A parameter's values: 1,2,5 or FIRST:LAST:COUNT."),
    ] = None,
    backend: Backend = "auto",
    steps: Steps = None,
    scheme: Scheme = None,
    sets: Sets = None,
    option: Options = None,
    pure: Pure = False,
    as_json: Json = False,
    out: Folder = None,
    workers: Annotated[int | None, typer.Option(help="Local processes; by default one a core.")] = None,
    scheduler: Scheduler = None,
) -> None:
    """Solve a model for many values of its parameters."""
    from ocdsl.running.sweep import cases_of

    if not over:
        raise oc.Error("Say what to sweep: --over NAME=1,2,5 or --over NAME=FIRST:LAST:COUNT.")
    model, options = _inputs(name, sets, _options(option, steps, scheme, pure))
    cases = cases_of({key: _values(key, value) for key, value in _pairs(over, "--over").items()})
    fixed = options.pop("parameters", {})
    with _executor(scheduler) as executor:
        options |= {"backend": options.get("backend", backend), "workers": workers, "out": out}
        solutions = oc.sweep(model, [fixed | case for case in cases], executor, **options)
    rows = [
        [*cases[0], "status", "cost", "referee_cost", "ok", "steps", "scheme", "algorithm"],
        *(
            [*case.values(), str(s.status), s.cost, s.check.cost, s.check.ok]
            + [s.stats.get("steps", ""), s.stats.get("scheme", ""), s.algorithm]
            for case, s in zip(cases, solutions, strict=True)
        ),
    ]
    if out:
        write_text(out / "summary.csv", csv_text(rows))
    if as_json:
        print(json.dumps([_summary(solution) for solution in solutions], indent=2))
    else:
        head, *body = ([f"{c:.8g}" if isinstance(c, float) else str(c) for c in row] for row in rows)
        print(
            Table(
                head, body, list(dict.fromkeys(s.message for s in solutions if s.stats.get("crashed")))
            ).text()
        )
    raise typer.Exit(0 if all(solution.success for solution in solutions) else 1)


@app.command()
def explain(name: Name, sets: Sets = None, as_json: Json = False) -> None:
    """Show a model's structure, and which backends take it."""
    found = _inputs(name, sets, {})[0].explain()
    content = {"structure": found.structure, "accepted": found.accepted, "refusals": found.refusals}
    print(json.dumps(content, indent=2) if as_json else found)


@app.command()
def models(as_json: Json = False) -> None:
    """List the library's models."""
    docs = {name: importlib.import_module(f"ocdsl.models.{name}").__doc__ or "" for name in oc.models.names()}
    titles = {name: " ".join(doc.split("\n\n")[0].split()) for name, doc in docs.items()}
    print(json.dumps(titles, indent=2) if as_json else "\n".join(f"{n:<18} {t}" for n, t in titles.items()))


@app.command()
def precompile(backend: Backends = None) -> None:
    """Compile the kernels now, on all cores, so that no first solve waits for them."""
    from .numerics.native.cache_folder import cache_folder
    from .precompiling import precompile

    for name, seconds in precompile(_split(backend)):
        print(f"{name:<10} ready, after {seconds:.1f} s of compiling and loading", flush=True)
    print(f"The kernels are in {cache_folder()}")


def _literal(text: str) -> Any:
    words = {"true": True, "false": False, "none": None, "inf": np.inf, "-inf": -np.inf, "nan": np.nan}
    try:
        return words[text.lower()] if text.lower() in words else ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, RecursionError):
        return text


def _pairs(items: list[str] | None, flag: str) -> dict[str, Any]:
    pairs = {}
    for item in items or []:
        key, equals, value = item.partition("=")
        if not (key and equals):
            raise oc.Error(f"{flag} takes NAME=VALUE, not {item!r}.")
        pairs[key.strip()] = _literal(value.strip())
    return pairs


def _values(name: str, value: Any) -> Any:
    if not isinstance(value, str):
        return value
    try:
        first, last, count = value.split(":")
        return np.linspace(float(first), float(last), min(int(count), 10**6 + 1)).tolist()
    except ValueError:
        raise oc.Error(f"Give the values of {name} as 1,2,5 or FIRST:LAST:COUNT, not {value!r}.") from None


def _split(backends: list[str] | None) -> list[str] | None:
    return [each for listed in backends for each in listed.split(",")] if backends else None


def _options(option: list[str] | None, steps: int | None, scheme: str | None, pure: bool) -> dict[str, Any]:
    given = {"steps": steps, "scheme": scheme, "pure": pure or None}
    options = _pairs(option, "--option")
    options |= {key: value for key, value in given.items() if value is not None}
    if isinstance(options.get("guess"), str):
        options["guess"] = oc.load(options["guess"])
    return options


def _inputs(name: str, sets: list[str] | None, options: dict[str, Any]) -> tuple[oc.Model, dict[str, Any]]:
    with redirect_stdout(sys.stderr):  # what a model file prints must not spoil --json
        model, parameters = open_model(name, _pairs(sets, "--set"))
    return model, options | ({"parameters": parameters} if parameters else {})


def _check_targets(plot: Path | None, *others: Path | None) -> None:
    """Refuse a file that cannot be written before the solve, not after it."""
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps"):
        raise oc.Error(f"Cannot draw {plot}: end the name with .png, .svg or .pdf.")
    for path in filter(None, (plot, *others)):
        if path.is_dir() or not path.parent.is_dir() or path.suffix == ".py":
            raise oc.Error(f"Cannot write {path}. Name a file, not a model file, in a folder that exists.")


@contextmanager
def _executor(scheduler: str | None) -> Iterator[Any]:
    if scheduler is None:
        yield None
        return
    try:
        from distributed import Client

        client = Client(scheduler, timeout=10)
    except ImportError:
        raise oc.Error('--scheduler needs Dask: pip install "dask[distributed]".') from None
    except (OSError, ValueError) as error:
        raise oc.Error(f"Cannot reach the Dask scheduler at {scheduler}: {error}") from None
    with client:
        yield client.get_executor(pure=False)


def _draw(result: Any, path: Path) -> None:
    os.environ["MPLBACKEND"] = "agg"
    from ocdsl.results.reporting.plots import save_figure

    save_figure(result.plot(), path)


def _unknowns(s: oc.Solution) -> list[Block]:
    return [block for block in s.names.statics if not block.name.startswith(ADDED)]


def _summary(s: oc.Solution) -> Any:
    fields = (
        "backend",
        "status",
        "success",
        "cost",
        "message",
        "lower_bound",
        "upper_bound",
        "feasibility_tol",
        "algorithm",
        "trace",
    )
    return plain(
        {
            "model": s.names.model,
            **{field: getattr(s, field) for field in fields},
            "parameters": {block.name: s[block.name] for block in s.names.parameters},
            "variables": {block.name: s[block.name] for block in _unknowns(s) if s.trajectory},
            "check": s.check,
            "stats": {key: value for key, value in s.stats.items() if not isinstance(value, np.ndarray)},
        }
    )


def _report(s: oc.Solution) -> str:
    lines = {
        "backend": s.backend + (f":{s.stats['method']}" if "method" in s.stats else ""),
        "algorithm": s.algorithm,
        "status": s.status,
    }
    if s.trajectory is not None:
        lines["cost" if s.success else "last cost"] = f"{s.cost:.9g}"
        lines |= {block.name: s[block.name] for block in _unknowns(s) if block.name not in lines}
        lines["mesh"] = f"{s.stats['steps']} steps, {s.stats['scheme']}"
    for word, bound in (("lower bound", s.lower_bound), ("upper bound", s.upper_bound)):
        lines |= {} if bound is None else {word: f"{bound:.9g}"}
    lines["time"] = f"{s.stats['seconds']:.3g} s, of which {s.stats['compile_seconds']:.3g} s compiling"
    lines["message"] = s.message
    if s.success and s.trajectory is not None:
        check = s.check
        lines["referee"] = f"cost {check.cost:.9g}, violation {check.violation:.2g}. {check.message}"
    trace = ["", *trace_table(s.trace).text().splitlines()] * (
        len(s.trace) > 1 or any(p.note for p in s.trace)
    )
    body = [*(f"{key:<12} {value}" for key, value in lines.items()), *trace]
    return "\n".join([s.names.model, *(line and f"  {line}" for line in body)])


@contextmanager
def _ending_at_sigterm() -> Iterator[None]:
    """SIGTERM unwinds the program, which ends its workers and removes unfinished files.

    Native code may put off or swallow that exception, so a thread ends the process if it lives on.
    """
    code, (alarm, bell) = 128 + signal.SIGTERM, socket.socketpair()
    terminated = threading.Event()

    def unwind(number: int, frame: object) -> None:
        terminated.set()
        raise SystemExit(code)

    def enforce() -> None:
        while number := alarm.recv(1):
            if number[0] == signal.SIGTERM:
                time.sleep(_UNWIND_SECONDS)
                os._exit(code)

    bell.setblocking(False)
    signal.set_wakeup_fd(bell.fileno())
    signal.signal(signal.SIGTERM, unwind)
    threading.Thread(target=enforce, daemon=True).start()
    try:
        yield
    finally:
        signal.set_wakeup_fd(-1)
        bell.close()
        if terminated.is_set():
            sys.exit(code)


@_ending_at_sigterm()
def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="ocdsl")
    except oc.Error as error:
        ours = isinstance(error, oc.ModelError) and (error.source is None or _is_launcher(error.source.file))
        print(f"error: {error.reason if ours else error}", file=sys.stderr)  # type: ignore[attr-defined]
        sys.exit(2)


def _is_launcher(file: str) -> bool:
    """Whether an error's "user's line" is only the machinery that started this program."""
    return file.startswith("<") or file == sys.argv[0] or bool({"typer", "click"} & set(Path(file).parts))
