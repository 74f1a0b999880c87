"""A feedback law as numeric arrays. The kernels check no index, so loading checks every size."""

from collections.abc import Mapping
from dataclasses import astuple, fields

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Feedback
from ocdsl.backends.hjb.bellman.operator import Bellman, MinimizerSettings
from ocdsl.backends.hjb.bellman.workspace import MAX_CONTROLS, MINIMIZERS, move_size
from ocdsl.backends.hjb.reformulation.law import MappedFeedback
from ocdsl.backends.hjb.setup.controls import ControlSet
from ocdsl.backends.hjb.setup.form import Kind
from ocdsl.backends.hjb.setup.lowering import NODE_MEMORY, StepCode
from ocdsl.compiler.tape import Tape
from ocdsl.numerics.grids.grid import Grid
from ocdsl.numerics.native.codegen import Native

from .law import GridFeedback, Tables


def to_arrays(feedback: GridFeedback) -> dict[str, Array]:
    tables = feedback.tables
    arrays = {
        "settings": np.array([feedback.kind, feedback.h, feedback.lookahead, feedback.time_scale]),
        "labels": np.frombuffer("\0".join(feedback.labels).encode(), dtype=np.uint8),
        "constants": feedback.bellman.constants,
        "wall_slopes": feedback.bellman.outside_gradients,
        "times": feedback.times,
        "planned": tables.planned,
        "doomed": tables.infeasible,
        **({} if tables.cost is tables.planned else {"cost": tables.cost}),
        **feedback.bellman.grid.to_arrays(),
        **feedback.node.tape.to_arrays("node"),
    }
    for prefix, bellman in (("ordinary", feedback.bellman), ("closing", feedback.closing)):
        if bellman is not None:
            arrays[f"{prefix}.search"] = np.array(astuple(bellman.search), dtype=float)
            arrays |= {f"{prefix}.{name}": value for name, value in vars(bellman.controls).items()}
            arrays |= bellman.code.step.tape.to_arrays(f"{prefix}.step")
            arrays |= bellman.code.gradient.tape.to_arrays(f"{prefix}.gradient")
    return arrays


def from_arrays(arrays: Mapping[str, Array]) -> Feedback:
    """Raises `ValueError` unless the arrays fit together."""
    try:
        law = _feedback(arrays)
        return _mapped(arrays, law) if "mapped.edges" in arrays else law
    except (KeyError, TypeError, IndexError, OverflowError) as error:
        raise ValueError(f"the feedback law is damaged ({error!r})") from None


def _require(sound: object, what: str) -> None:
    if not sound:
        raise ValueError(f"the feedback law is damaged ({what})")


def _numbers(arrays: Mapping[str, Array], name: str, ndim: int) -> Array:
    _require(np.ndim(arrays[name]) == ndim, name)
    return np.require(arrays[name], float, ["C", "W", "A"])


def _feedback(arrays: Mapping[str, Array]) -> GridFeedback:
    grid = Grid.from_arrays(arrays)
    number, *times = _numbers(arrays, "settings", 1).tolist()
    _require(len(times) == 3 and all(0 < time < np.inf for time in times), "settings")
    kind = Kind(int(number))
    labels = np.asarray(arrays["labels"], dtype=np.uint8).tobytes().decode().split("\0")
    _require(len(labels) == grid.ndim or (kind == Kind.finite and len(labels) < grid.ndim), "labels")

    planned, infeasible = _numbers(arrays, "planned", 2), _numbers(arrays, "doomed", 2)
    cost = _numbers(arrays, "cost", 2) if "cost" in arrays else planned
    rows = len(planned)
    _require(rows >= 2 if kind == Kind.finite else rows == 1, "times")
    _require(planned.shape == cost.shape == (rows, grid.size), "tables")
    _require(infeasible.shape in ((rows, 0), planned.shape), "tables")

    nodes = _numbers(arrays, "times", 1) if "times" in arrays else times[0] * np.arange(rows)
    _require(len(nodes) == rows and np.all(np.diff(nodes) > 0), "times")

    bellman = _bellman(arrays, "ordinary", grid)
    closing = None if kind == Kind.discounted else _bellman(arrays, "closing", grid)
    _require(bellman.controls.size <= MAX_CONTROLS, "controls")
    if closing is not None:
        durations = closing.controls.size - bellman.controls.size
        _require(durations == 1 or (durations == 0 and kind == Kind.finite), "controls")
    inputs, outputs = 1 + grid.ndim + len(bellman.constants), NODE_MEMORY + grid.ndim - len(labels)
    node = _native(arrays, "node", inputs, outputs)
    tables = Tables(planned, cost, infeasible)
    return GridFeedback(kind, tuple(labels), bellman, closing, node, tables, nodes, *times)


def _mapped(arrays: Mapping[str, Array], law: GridFeedback) -> MappedFeedback:
    edges, hidden = _numbers(arrays, "mapped.edges", 1), _numbers(arrays, "mapped.hidden", 2)
    _require(
        len(hidden) and len(edges) and len(edges) + hidden.shape[1] - 1 == len(law.labels), "hidden states"
    )
    tape = Tape.from_arrays(arrays, "mapped.controls")
    _require(tape.n_in == 1 + len(law.labels) + law.bellman.controls.size, "controls")
    return MappedFeedback(law, edges, hidden, Native(tape))


def _bellman(arrays: Mapping[str, Array], prefix: str, grid: Grid) -> Bellman:
    constants, outside_gradients = _numbers(arrays, "constants", 1), _numbers(arrays, "wall_slopes", 2)
    _require(outside_gradients.shape == (2, grid.ndim), "gradients outside the domain")
    order, minimizer, *flags, tolerance = _numbers(arrays, f"{prefix}.search", 1).tolist()
    _require(order in (1, 3) and minimizer in range(len(MINIMIZERS)) and 1e-12 <= tolerance < 1, "search")
    patch, sectors, rough, monotone = map(bool, flags)
    search = MinimizerSettings(int(order), int(minimizer), patch, sectors, rough, monotone, tolerance)

    ranks = {"radius": 0, "seeds": 3}
    parts = {f.name: _numbers(arrays, f"{prefix}.{f.name}", ranks.get(f.name, 1)) for f in fields(ControlSet)}
    groups, count, size = parts["seeds"].shape
    _require(groups and count and size <= MAX_CONTROLS + 1, "seeds")
    _require(all(len(part) == size for name, part in parts.items() if name not in ranks), "controls")
    parts |= {name: parts[name] != 0 for name in ("in_ball", "finite")}

    inputs = 2 + grid.ndim + size + len(constants)
    step = _native(arrays, f"{prefix}.step", inputs, move_size(grid.ndim))
    gradient = _native(arrays, f"{prefix}.gradient", inputs, move_size(grid.ndim, size))
    return Bellman(grid, StepCode(step, gradient), constants, ControlSet(**parts), search, outside_gradients)


def _native(arrays: Mapping[str, Array], prefix: str, inputs: int, outputs: int) -> Native:
    tape = Tape.from_arrays(arrays, prefix)
    _require((tape.n_in, tape.n_out) == (inputs, outputs), prefix)
    return Native(tape)
