"""One block of memory with named numbers and arrays, which Python and `translator`'s kernels share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

import numpy as np

from ocdsl.arrays import Array

Size = Annotated[int, "Size"]
"""An integer that no kernel changes."""
Vector = Annotated[Array, "Vector"]
Indices = Annotated[Array, "Indices"]
Rows = Annotated[Array, "Rows"]
"""A matrix whose rows are padded with zeros to one width. A kernel treats a whole row as one value."""
ARRAYS = ("Vector", "Indices", "Rows")
CACHE_LINE = 8
"""In doubles. It is also the widest vector register."""


def padded(width: int) -> int:
    """The width of the `Rows` that hold this many columns."""
    return 4 if width <= 4 else CACHE_LINE * math.ceil(width / CACHE_LINE)


class Layout:
    """Where a workspace's arrays lie. They follow each other in the order of `lengths`."""

    def __init__(self, kind: type[Workspace], width: int, lengths: Mapping[str, int]) -> None:
        self.kind, self.width, self.lengths = kind, width, dict(lengths)
        self.offsets, self.total = dict[str, int](), CACHE_LINE * math.ceil(len(kind.fields) / CACHE_LINE)
        for name, length in lengths.items():
            self.offsets[name] = self.total
            self.total += width * math.ceil(self.entries(name) / width) if length else 0

    def entries(self, name: str) -> int:
        return self.lengths[name] * (self.width if self.kind.fields[name] == "Rows" else 1)

    def span(self, name: str, first: str, last: str) -> None:
        """Let the `Rows` of this name cover the arrays from `first` to `last`."""
        self.offsets[name] = self.offsets[first]
        end = self.offsets[last] + self.entries(last)
        self.lengths[name] = math.ceil((end - self.offsets[first]) / self.width)


class Workspace:
    """A subclass lists its fields as annotations: `int`, `float`, `Size`, `Vector`, `Indices` or `Rows`.

    The block starts with one slot a field, which for an array holds its offset. So a copy of the block is a
    workspace too.
    """

    fields: ClassVar[dict[str, str]]

    def __init_subclass__(cls) -> None:
        cls.fields = dict(cls.__annotations__)
        for slot, (name, kind) in enumerate(cls.fields.items()):
            setattr(cls, name, _array(name, kind) if kind in ARRAYS else _number(slot, kind))

    def __init__(self, layout: Layout, head: Array | None = None) -> None:
        """A block of zeros, or one that starts with `head`, which is the start of another's `block`."""
        raw = (np.empty if head is not None and len(head) == layout.total else np.zeros)(
            layout.total + CACHE_LINE
        )
        address = raw.ctypes.data
        skip = -address // 8 % CACHE_LINE
        self.layout, self.block, self.address = layout, raw[skip : skip + layout.total], address + 8 * skip
        self._numbers = {"float": self.block.data, "int": self.block.view(np.int64).data}
        if head is not None:
            self.block[: len(head)] = head
        else:
            self.block.view(np.int64)[: len(self.fields)] = [layout.offsets.get(f, 0) for f in self.fields]

    def copy(self) -> Self:
        return type(self)(self.layout, self.block)


def _number(slot: int, kind: str) -> property:
    kind = "float" if kind == "float" else "int"

    def write(self: Workspace, value: Any) -> None:
        self._numbers[kind][slot] = value

    return property(lambda self: self._numbers[kind][slot], write)


def _array(name: str, kind: str) -> property:
    def read(self: Workspace) -> Array:
        start = self.layout.offsets[name]
        flat = self.block[start : start + self.layout.entries(name)]
        return (
            flat.reshape(-1, self.layout.width)
            if kind == "Rows"
            else flat.view(np.int64)
            if kind == "Indices"
            else flat
        )

    return property(read)
