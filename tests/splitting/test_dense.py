"""The small dense factorisations, run as Python, against LAPACK."""

import numpy as np
import pytest

from ocdsl.numerics.native import dense


@pytest.mark.parametrize("size", [1, 3, 6])
def test_a_damped_semidefinite_system(size, monkeypatch):
    for name in ("eliminate", "triangle"):
        monkeypatch.setattr(dense, name, getattr(dense, name).py_func)
    rng = np.random.default_rng(size)
    root, weights, vector = rng.normal(size=(size, size - 1)), rng.uniform(1, 2, size), rng.normal(size=size)
    factor, expected = np.empty((size, size)), np.linalg.solve(root @ root.T + np.diag(weights) / 8, vector)
    assert dense.factorise_damped.py_func(root @ root.T, size, 1 / 8, weights, factor) == 0
    dense.reduce_damped.py_func(factor, size, vector)
    dense.substitute_damped.py_func(factor, size, vector)
    assert vector == pytest.approx(expected)
    assert dense.factorise_damped.py_func(-np.eye(size), size, 1 / 8, weights, factor) == size


def test_an_indefinite_inverse():
    matrix, inverse = np.array([[0.0, 2, 1], [2, 0, 1], [1, 1, 0]]), np.eye(3)
    assert dense.invert.py_func(matrix.copy(), 3, 1e-11, inverse)
    assert inverse == pytest.approx(np.linalg.inv(matrix))
    assert not dense.invert.py_func(np.ones((3, 3)), 3, 1e-11, inverse)
