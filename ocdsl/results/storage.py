"""Saved solutions: an uncompressed zip of one JSON header and NumPy arrays. See docs/saved-format.md."""

from __future__ import annotations

import dataclasses
import io
import json
import math
import zipfile
from collections.abc import Mapping
from os import PathLike
from typing import IO, Any

import numpy as np

from ocdsl import registry
from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Status
from ocdsl.compiler.problem import Layout
from ocdsl.errors import Error
from ocdsl.limits import MAX_FILE_BYTES, memory_bytes
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.results.verification.referee import Check
from ocdsl.trace import Part

from .files import replacing
from .record import Names
from .solution import LAZY_FIELDS, Solution
from .units import RestoredFeedback

FORMAT = "ocdsl solution"
VERSION = 1
_HEADER = "header.json"
_MOST_HEADER_BYTES = 64 * 2**20
_LAYOUTS = ("states", "controls", "statics", "parameters")


def save(solution: Solution, path: str | PathLike[str]) -> None:
    with replacing(path) as stream:
        _write(solution, stream)


def to_bytes(solution: Solution) -> bytes:
    buffer = io.BytesIO()
    _write(solution, buffer)
    return buffer.getvalue()


def load(path: str | PathLike[str]) -> Solution:
    """Read a solution that `Solution.save` wrote. Loading runs no code from the file.

    Examples
    --------
    >>> import ocdsl as oc, os, tempfile
    >>> path = os.path.join(tempfile.mkdtemp(), "stop.ocdsl")
    >>> oc.models.load("double_integrator").solve("casadi", steps=10).save(path)
    >>> oc.load(path).success
    True
    """
    try:
        with open(path, "rb") as stream:
            return _read(stream, str(path))
    except OSError as error:
        raise Error(f"Cannot read {path}: {error.strerror}. Check the path.") from None


def from_bytes(data: bytes) -> Solution:
    return _read(io.BytesIO(data), "the data")


def plain(value: Any, arrays: dict[str, Array] | None = None) -> Any:
    """A value as strict JSON. With `arrays`, arrays go there and non-finite numbers are tagged, so that
    both can be restored; without, they become lists and null."""
    if isinstance(value, np.ndarray) and arrays is not None and value.dtype.kind in "biuf":
        arrays[key := f"{len(arrays)}.npy"] = value
        return {"$array": key}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist(), arrays)
    if isinstance(value, Mapping):
        items = {str(key): plain(item, arrays) for key, item in value.items()}
        return (
            {"$items": list(items.items())}
            if arrays is not None and any(k[:1] == "$" for k in items)
            else items
        )
    if isinstance(value, list | tuple):
        return [plain(item, arrays) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if arrays is None else {"$float": repr(value)}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return plain({f.name: getattr(value, f.name) for f in dataclasses.fields(value)}, arrays)
    return value if value is None or isinstance(value, bool | int | float) else str(value)


def _write(solution: Solution, stream: IO[bytes]) -> None:
    names, candidate, check = solution.names, solution.candidate, dataclasses.asdict(solution.check)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "model": names.model,
        "sign": names.sign,
        **{kind: [[b.name, b.shape] for b in getattr(names, kind)] for kind in _LAYOUTS},
        **{
            key: getattr(solution, key) for key in ("backend", "status", "message", "cost", "feasibility_tol")
        },
        **{key: getattr(solution, key) for key in ("p", "stats", "trajectory", "trace")},
        # Beside the check and not in it, where an earlier release would take it for damage.
        "improvement": check.pop("improvement"),
        "check": check,
        "data": solution._data,
        **{key: solution._optional(key) for key in LAZY_FIELDS},
        **{key: getattr(candidate, key) for key in ("method", "bound", "knots")},
        "feedback": None if candidate.feedback is None else candidate.feedback.to_arrays(),
    }
    arrays: dict[str, Array] = {}
    header = json.dumps(plain(content, arrays), allow_nan=False).encode()
    if len(header) > _MOST_HEADER_BYTES or sum(a.nbytes + 200 for a in arrays.values()) > MAX_FILE_BYTES:
        raise Error(f"A saved file holds at most {MAX_FILE_BYTES >> 30} GB. Use to_csv, or a coarser grid.")
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), header)
        for key, array in arrays.items():
            with archive.open(key, "w", force_zip64=array.nbytes > 2**30) as entry:
                np.lib.format.write_array(entry, array, version=(1, 0), allow_pickle=False)


def _read(stream: IO[bytes], origin: str) -> Solution:
    size = stream.seek(0, io.SEEK_END)
    if size > min(MAX_FILE_BYTES + 2 * _MOST_HEADER_BYTES, memory_bytes() // 2):
        raise Error(
            f"{origin} has {size >> 20:,} MB, which is above the limit or above half of the memory here."
        )
    try:
        with zipfile.ZipFile(stream) as archive:
            entries = archive.infolist()
            # With nothing compressed and nothing overlapping, loading takes no more memory than the file.
            if (
                any(e.compress_type != zipfile.ZIP_STORED for e in entries)
                or sum(e.file_size for e in entries) > size
            ):
                raise ValueError("its entries are compressed, or larger than the file")
            if archive.getinfo(_HEADER).file_size > _MOST_HEADER_BYTES:
                raise ValueError("its header is too large")
            header = json.loads(archive.read(_HEADER))
            if header["format"] != FORMAT or not header["version"] >= 1:
                raise ValueError("it holds something else")
            if header["version"] > VERSION:
                raise Error(
                    f"{origin} has format version {header['version']}, from a newer ocdsl; this one reads "
                    f"up to version {VERSION}. Upgrade ocdsl to open it."
                )
            return _solution(_restore(header, archive, {entry.filename for entry in entries}))
    except Error:
        raise
    except Exception as error:  # whatever the damage, the user needs the same answer
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        raise Error(
            f"{origin} is damaged, or is not a saved ocdsl solution ({cause}). Save it again."
        ) from None


def _restore(value: Any, archive: zipfile.ZipFile, unread: set[str]) -> Any:
    if isinstance(value, list):
        return [_restore(item, archive, unread) for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return float(value["$float"])
    if "$array" not in value:
        return {
            key: _restore(item, archive, unread) for key, item in dict(value.get("$items", value)).items()
        }
    unread.remove(key := value["$array"])
    with archive.open(key) as entry:
        np.lib.format.read_magic(entry)
        shape, _, dtype = np.lib.format.read_array_header_1_0(entry)
        if dtype.kind not in "biuf" or math.prod(shape) * dtype.itemsize > archive.getinfo(key).file_size:
            raise ValueError(f"the array {key} is not numeric, or is cut short")
        entry.seek(0)
        return np.lib.format.read_array(entry, allow_pickle=False)


def _solution(content: dict[str, Any]) -> Solution:
    layouts = [Layout.of((str(name), tuple(map(int, shape))) for name, shape in content[k]) for k in _LAYOUTS]
    if any(not 0 < n <= 10**8 for layout in layouts for block in layout for n in (*block.shape, block.size)):
        raise ValueError("a variable has an impossible size")
    names = Names(str(content["model"]), *layouts, float(content["sign"]))  # type: ignore[arg-type,call-arg]
    p, feedback, trajectory = np.asarray(content["p"], dtype=float), None, content["trajectory"]
    if p.shape != (names.parameters.size,):
        raise ValueError("the parameters do not match their names")
    if trajectory is not None:
        trajectory = Trajectory(**trajectory | {"arcs": tuple(Arc(**arc) for arc in trajectory["arcs"])})
        if Status(content["status"]) in (Status.optimal, Status.feasible):
            _check_shapes(trajectory, names)
    if content["feedback"] is not None:
        feedback = RestoredFeedback.load(content["feedback"], registry.get(content["backend"]).load_feedback)
    candidate = Candidate(
        Status(content["status"]),
        str(content["message"]),
        trajectory,
        feedback=feedback,
        knots=tuple(content["knots"]),
        **{key: content[key] for key in (*LAZY_FIELDS, "method", "bound")},
    )
    solution = Solution(
        names,
        candidate,
        p,
        None,
        backend=str(content["backend"]),
        cost=float(content["cost"]),
        feasibility_tol=float(content["feasibility_tol"]),
        stats=dict(content["stats"]),
    )
    solution.check = Check(**content["check"], improvement=content.get("improvement"))
    solution._saved_data = dict(content.get("data", {}))
    solution.trace = tuple(Part(**part) for part in content.get("trace", ()))
    return solution


def _check_shapes(trajectory: Trajectory, names: Names) -> None:
    if not trajectory.arcs or trajectory.w.shape != (names.statics.size,):
        raise ValueError("the static unknowns do not match their names")
    for arc in trajectory.arcs:
        rows, edges = len(arc.t), arc.edge_rows
        shapes = (arc.t.shape, arc.x.shape, arc.u.shape)
        if rows < 2 or shapes != ((rows,), (rows, names.states.size), (rows, names.controls.size)):
            raise ValueError("the trajectory does not match its names")
        if (
            edges[0] != 0
            or edges[-1] != rows - 1
            or not 0 < np.diff(edges).min() <= np.diff(edges).max() <= 100
        ):
            raise ValueError("the trajectory's intervals are out of order")
