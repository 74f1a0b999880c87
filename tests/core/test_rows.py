"""Functions over rows agree with NumPy, in the interpreter and as machine code."""

import casadi as ca
import numpy as np
import pytest

from ocdsl.numerics.native.rows import RowFunction


def function():
    t, x, none, p = ca.SX.sym("t"), ca.SX.sym("x", 3), ca.SX.sym("none", 0), ca.SX.sym("p", 2)
    return RowFunction(ca.Function("f", [t, x, none, p], [x * p[0] + t, ca.sqrt(x[1] + p[1])]))


@pytest.mark.parametrize("count", [1, 7, 15_000, 30_000])  # one run, several runs, and compiled
@pytest.mark.parametrize("shift", [10.0, 0.0])  # the second gives NaN
def test_rows_and_their_summary(count, shift):
    x = np.random.default_rng(count).normal(size=(count, 6))[::-1, ::2]
    t, p = np.arange(count)[:, None] % 3, np.array([2.0, shift])
    with np.errstate(invalid="ignore"):
        expected = np.column_stack([2 * x + t, np.sqrt(x[:, 1] + shift)])
    arguments = (t, x, np.zeros(0), p)

    np.testing.assert_allclose(np.hstack(function()(*arguments)), expected)
    np.testing.assert_allclose(np.vstack([np.hstack(r) for _, r in function().chunks(*arguments)]), expected)
    tops, rows, sums = function().summary(*arguments)
    np.testing.assert_allclose(tops, expected.max(axis=0))
    np.testing.assert_array_equal(rows, expected.argmax(axis=0))
    np.testing.assert_allclose(sums, expected.sum(axis=0))


def test_compiled_code_refuses_arrays_of_the_wrong_shape():
    with pytest.raises(ValueError):
        function()(np.zeros((30_000, 1)), np.zeros((29_999, 3)), np.zeros(0), np.zeros(2))
