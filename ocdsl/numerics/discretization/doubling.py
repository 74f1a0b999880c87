"""Solving on finer and finer uniform meshes."""

from collections.abc import Callable, Iterator
from typing import TypeVar

T = TypeVar("T")


def finer_meshes(
    solve: Callable[[int, T | None], T], steps: int, allowed: Callable[[int], bool], factor: int = 2
) -> Iterator[tuple[int, T | None, T]]:
    """The steps, the coarser result and the new one, while the steps are `allowed`; the first always are.

    ``solve(steps, coarser)`` may start from the coarser result. The caller stops once it is content.
    """
    result = None
    while result is None or allowed(steps):
        coarser, result = result, solve(steps, result)
        yield steps, coarser, result
        steps *= factor
