"""One native loop that runs any `Native` function over the rows of arrays, reading them where they lie."""

from __future__ import annotations

import ctypes
import struct
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ocdsl.arrays import Array

from .codegen import Native, machine_code

# `table` has three entries for each input that varies by row: its address, its stride and its slot in `in`.
# With no `summary`, row k's results go to row k of `out`. With one, `out` is a single row to work in, and
# the summary's three rows gather each result's maximum, the row of that, and its sum.
_LOOP = """
define void @loop(ptr %f, ptr %table, i64 %entries, i64 %rows, ptr %in, ptr %out, i64 %width, ptr %summary) {
entry:
  %store = icmp eq ptr %summary, null
  %advance = select i1 %store, i64 %width, i64 0
  %places = getelementptr double, ptr %summary, i64 %width
  %sums = getelementptr double, ptr %places, i64 %width
  br label %row
row:
  %k = phi i64 [0, %entry], [%k1, %next]
  br label %gather
gather:
  %e = phi i64 [0, %row], [%e1, %copy]
  %pending = icmp slt i64 %e, %entries
  br i1 %pending, label %copy, label %evaluate
copy:
  %address.p = getelementptr [3 x i64], ptr %table, i64 %e, i64 0
  %stride.p = getelementptr [3 x i64], ptr %table, i64 %e, i64 1
  %slot.p = getelementptr [3 x i64], ptr %table, i64 %e, i64 2
  %address = load i64, ptr %address.p
  %stride = load i64, ptr %stride.p
  %slot = load i64, ptr %slot.p
  %offset = mul i64 %k, %stride
  %source = add i64 %address, %offset
  %from = inttoptr i64 %source to ptr
  %to = getelementptr double, ptr %in, i64 %slot
  %input = load double, ptr %from, align 1
  store double %input, ptr %to
  %e1 = add i64 %e, 1
  br label %gather
evaluate:
  %start = mul i64 %k, %advance
  %results = getelementptr double, ptr %out, i64 %start
  call void %f(ptr %in, ptr %results)
  %here = sitofp i64 %k to double
  br i1 %store, label %next, label %column
column:
  %j = phi i64 [0, %evaluate], [%j1, %add]
  %value.p = getelementptr double, ptr %out, i64 %j
  %top.p = getelementptr double, ptr %summary, i64 %j
  %value = load double, ptr %value.p
  %top = load double, ptr %top.p
  %above = fcmp ugt double %value, %top
  %number = fcmp ord double %top, %top
  %higher = and i1 %above, %number
  br i1 %higher, label %raise, label %add
raise:
  %place.p = getelementptr double, ptr %places, i64 %j
  store double %value, ptr %top.p
  store double %here, ptr %place.p
  br label %add
add:
  %sum.p = getelementptr double, ptr %sums, i64 %j
  %sum = load double, ptr %sum.p
  %more = fadd double %sum, %value
  store double %more, ptr %sum.p
  %j1 = add i64 %j, 1
  %columns = icmp slt i64 %j1, %width
  br i1 %columns, label %column, label %next
next:
  %k1 = add i64 %k, 1
  %again = icmp slt i64 %k1, %rows
  br i1 %again, label %row, label %done
done:
  ret void
}
"""

_FLOAT = np.dtype(float)


@cache
def _loop() -> tuple[Any, Any]:
    """The loop, and the engine that keeps its code alive."""
    engine, pointer, size = machine_code(_LOOP, 2), ctypes.c_void_p, ctypes.c_int64
    signature = ctypes.CFUNCTYPE(None, pointer, pointer, size, size, pointer, pointer, size, pointer)
    return signature(engine.get_function_address("loop")), engine


def _address(array: Array) -> int:
    """``array.ctypes.data`` in a quarter of the time: in NumPy's C struct it follows the object's head."""
    return ctypes.c_size_t.from_address(id(array) + object.__basicsize__).value


def run_rows(
    native: Native, starts: Sequence[int], arguments: Sequence[Array], count: int, summarise: bool
) -> Array:
    """The results at `count` rows; or their maxima, the rows of those, and their sums, as three rows.

    Argument i fills the inputs from `starts[i]` on. It is a matrix, or a vector that serves every row.
    """
    n_in, n_out = native.n_in, native.n_out
    work = np.zeros(n_in + n_out * (4 if summarise else count))
    table: list[int] = []
    alive = []
    for argument, left, right in zip(arguments, starts, starts[1:], strict=False):
        if left == right:
            continue
        if argument.ndim < 2:
            work[left:right] = argument
            continue
        shape = count, right - left
        if not (type(argument) is np.ndarray and argument.dtype == _FLOAT and argument.shape == shape):
            argument = np.broadcast_to(np.asarray(argument, dtype=float), shape)
            alive.append(argument)
        address, (down, across) = _address(argument), argument.strides
        for slot in range(left, right):
            table += (address, down, slot)
            address += across
    results = work[n_in + n_out :].reshape(3, n_out) if summarise else work[n_in:].reshape(count, n_out)
    if summarise:
        results[0].fill(-np.inf)
    if count and n_out:
        entries, inputs = struct.pack(f"{len(table)}q", *table), _address(work)
        outputs = inputs + 8 * n_in
        summary = outputs + 8 * n_out if summarise else None
        _loop()[0](native.address, entries, len(table) // 3, count, inputs, outputs, n_out, summary)
    return results
