"""Reading arrays from SX, which has no indexing.

A short array becomes a tree of comparisons. A long one stays outside the graph, behind a call to a CasADi
function; a `Tape` turns that call into one indexed load.

CasADi differentiates every call, even where the seeds are zero, and the terms that this leaves would hide
that a model is linear. So a call returns whole numbers, and has a `floor`, with no derivative, inside
and around it.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import lru_cache

import casadi as ca
import numpy as np

from ocdsl.arrays import Array

MOST_INLINE = 64  # up to this many, comparisons cost no more than a call does in CasADi's interpreter
SCALE = 2.0**400  # makes a whole number, exactly, of any value above 1e-104
_LARGEST = 1e150  # times SCALE, it is still far from overflow


@dataclass(frozen=True, eq=False)
class Stored:
    """The array behind a call. A search has no `offsets`; a look-up has one result for each."""

    array: Array
    offsets: tuple[int, ...] | None
    alive: ca.WeakRef


_STORED: dict[str, Stored] = {}
_NUMBERS = itertools.count()


def is_long(values: Array | ca.SX) -> bool:
    """Whether these values should stay outside the graph."""
    return (
        isinstance(values, np.ndarray) and values.size > MOST_INLINE and bool(np.abs(values).max() < _LARGEST)
    )


def read(values: Array, index: ca.SX, offsets: Array) -> ca.SX:
    """The column ``values.flat[index + offsets]``, for a whole index. The ends are held beyond them."""
    if index.is_constant():
        return ca.SX(values.flat[np.clip(float(index) + offsets, 0, values.size - 1).astype(int)])
    function = _function(np.asarray(values, float).tobytes(), tuple(offsets.tolist()))
    return ca.floor(function(index)) * (1 / SCALE)


def search(breaks: Array, x: ca.SX) -> ca.SX:
    """How many of the rising `breaks` are at most x."""
    if len(breaks) < 2 or x.is_constant():
        return ca.sum1(0.5 + ca.copysign(0.5, x - ca.SX(ca.DM(breaks)))) if len(breaks) else ca.SX(0)
    return ca.floor(_function(np.asarray(breaks, float).tobytes(), None)(x))


def choose(rows: list[ca.SX], x: ca.SX, breaks: Array) -> ca.SX:
    """The row of the stretch between `breaks` in which x lies, by comparisons."""
    if len(rows) == 1:
        return rows[0]
    half = len(rows) // 2
    below = x < float(breaks[half - 1])
    return ca.if_else(
        below, choose(rows[:half], x, breaks[: half - 1]), choose(rows[half:], x, breaks[half:])
    )


def stored(call: ca.SX) -> Stored:
    """What a call node reads."""
    return _STORED[call.which_function().name()]


@lru_cache(maxsize=16)  # so that one array read in several places is one function
def _function(data: bytes, offsets: tuple[int, ...] | None) -> ca.Function:
    array, x = np.frombuffer(data), ca.MX.sym("x")
    places = np.arange(float(len(array)))
    if offsets is None:
        count = ca.interpolant("count", "linear", [array], places + 1, {"lookup_mode": ["binary"]})
        result = count(ca.fmin(ca.fmax(x, array[0]), array[-1])) * (x >= array[0])
    else:
        entry = ca.interpolant("entry", "linear", [places], array * SCALE, {"lookup_mode": ["exact"]})
        result = entry(ca.fmin(ca.fmax(ca.floor(x) + ca.DM([offsets]), 0), len(array) - 1)).T
    function = ca.Function(f"data{next(_NUMBERS)}", [x], [ca.floor(result)], {"never_inline": True})
    for name, each in list(_STORED.items()):
        if not each.alive.alive():
            _STORED.pop(name, None)
    _STORED[function.name()] = Stored(array, offsets, ca.WeakRef(function))
    return function
