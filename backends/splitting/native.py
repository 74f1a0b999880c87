"""How this backend's kernels are compiled. Importing this module imports Numba."""

from __future__ import annotations

from numba import njit

# Sums may be reordered, but infinity keeps its meaning: it marks open bounds and hard constraints.
_FLAGS = {"cache": True, "nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz"}}

kernel = njit(**_FLAGS, no_cfunc_wrapper=True, _nrt=True)
"""A function that Python calls."""
inner = njit(**_FLAGS, no_cfunc_wrapper=True, no_cpython_wrapper=True, _nrt=False)
"""A function that only kernels call. It cannot allocate, and in return counts no references to arrays."""
