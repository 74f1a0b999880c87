"""The record of what ran in a solve."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


@dataclass
class Part:
    """One part of a solve, as an entry of `Solution.trace`. Read it by attribute or by key.

    Attributes
    ----------
    algorithm
        Its name, such as ``"Douglas-Rachford"``.
    seconds, iterations
        Its work. Compile time is left out.
    cost
        The cost after it, or NaN if it left none.
    note
        What it added to the model or assumed, such as a box around an unbounded control.
    """

    algorithm: str
    seconds: float = 0.0
    iterations: int = 0
    cost: float = math.nan
    note: str = ""

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]


def headline(trace: Iterable[Part]) -> str:
    """The algorithms in the order in which they first ran."""
    return " + ".join(dict.fromkeys(part.algorithm for part in trace))
