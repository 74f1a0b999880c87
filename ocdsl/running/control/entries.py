"""Reading the numbers that a user gives for some states or controls."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Layout
from ocdsl.errors import ModelError, unknown


def by_entry(layout: Layout, given: Any, what: str, kind: str = "state") -> Array:
    """From one number, one for each entry, or a dict by name. The entries that were left out are NaN."""
    values = np.full(layout.size, math.nan)
    entries = {} if given is None else given if isinstance(given, Mapping) else {None: given}
    for key, entry in entries.items():
        name = getattr(key, "name", key)
        if name is not None and name not in layout:
            raise unknown(kind, name, layout.by_name)
        try:
            numbers = np.asarray(entry, dtype=float)
            values[slice(None) if name is None else layout[name].slice] = numbers
        except (TypeError, ValueError):
            numbers = np.array(math.nan)
        if not np.isfinite(numbers).all():
            raise ModelError(
                f"`{what}` needs finite numbers for ({', '.join(layout.labels[:12])}): {given!r}."
            )
    return values
