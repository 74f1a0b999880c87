"""Arrays that reach a kernel through one pointer."""

import copy
from dataclasses import dataclass

import numpy as np
import pytest
from numba import njit

from ocdsl.numerics.native.structs import Struct


@dataclass(eq=False)
class Bundle(Struct):
    shift: int
    cube: np.ndarray
    places: np.ndarray


@njit
def mark(bundle):
    for i in range(len(bundle.places)):
        plane = bundle.cube[bundle.places[i]]
        plane[plane.shape[0] - 1, i] = bundle.cube[0, 1, 2] + bundle.shift


def test_a_kernel_reads_and_writes_as_numpy_does_and_a_copy_has_its_own_arrays():
    cube = np.arange(24.0).reshape(3, 2, 4)
    first = Bundle(100, cube.copy(), np.array([2, 1], dtype=np.int32))
    second = copy.deepcopy(first)
    mark(second)
    assert np.array_equal(first.cube, cube)
    cube[[2, 1], -1, [0, 1]] = 106
    assert np.array_equal(second.cube, cube)
    with pytest.raises(ValueError, match="cube is not contiguous"):
        Bundle(0, cube[:, :, ::2], first.places)
