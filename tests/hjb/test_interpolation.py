"""The interpolants that the grid backends share."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from ocdsl.numerics.grids.grid import Grid
from ocdsl.numerics.grids.interpolation import interpolate_rows


def cube(dimensions, nodes, periodic=()):
    wraps = np.isin(np.arange(dimensions), periodic)
    return Grid(-np.ones(dimensions), np.ones(dimensions), (nodes,) * dimensions, wraps)


def points(dimensions, reach=1.0):
    return np.random.default_rng(dimensions).uniform(-reach, reach, (500, dimensions))


@pytest.mark.parametrize("dimensions", [1, 2, 3, 6])
def test_order_1_is_multilinear_and_order_3_keeps_quadratics(dimensions):
    grid, x = cube(dimensions, 5), points(dimensions, 1.3)
    table = np.random.default_rng(0).normal(size=grid.shape)
    axes = [np.linspace(-1, 1, 5)] * dimensions
    expected = RegularGridInterpolator(axes, table, bounds_error=False, fill_value=None)(x)
    np.testing.assert_allclose(interpolate_rows(grid, table, x, 1), expected, atol=1e-12)

    def quadratic(x):
        return (x.sum(axis=1) - 0.3) ** 2 - 2 * x[:, 0] ** 2

    x = points(dimensions)
    np.testing.assert_allclose(
        interpolate_rows(grid, quadratic(grid.nodes()), x, 3), quadratic(x), atol=1e-12
    )


@pytest.mark.parametrize("periodic", [0, 1])
def test_the_cubic_is_of_fourth_order_across_a_periodic_seam(periodic):
    def wave(x):
        return np.sin(np.pi * x[:, periodic]) * np.exp(x[:, 1 - periodic])

    x, errors = points(2) * np.where(np.arange(2) == periodic, 5, 1), []
    for grid in (cube(2, 20, [periodic]), cube(2, 40, [periodic])):
        errors.append(
            np.abs(interpolate_rows(grid, wave(grid.nodes()), x, 3, limited=False) - wave(x)).mean()
        )
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.2)


def test_only_the_limited_cubic_stays_monotone_at_a_jump_and_a_kink():
    grid, x = cube(1, 21), np.linspace(-0.9, 0.9, 2001)[:, None]
    for table in (grid.nodes() > 0.03, np.maximum(grid.nodes() - 0.03, 0), np.exp(30 * grid.nodes())):
        assert np.diff(interpolate_rows(grid, table, x, 3)).min() >= 0
        assert np.diff(interpolate_rows(grid, table, x, 3, limited=False)).min() < -1e-5


@pytest.mark.parametrize("order", [1, 3])
def test_gradients_match_differences(order):
    grid, x = cube(3, 7, [2]), points(3, 1.2)
    table, gradients = np.sin(3 * grid.nodes() @ [1, 0.5, 0.8]), np.empty_like(x)
    interpolate_rows(grid, table, x, order, gradients=gradients)
    for axis, step in enumerate(1e-7 * np.eye(3)):
        ahead, behind = (interpolate_rows(grid, table, x + side * step, order) for side in (1, -1))
        np.testing.assert_allclose(gradients[:, axis], (ahead - behind) / 2e-7, atol=1e-6)


def test_points_that_are_not_numbers_read_nothing_outside_the_table():
    grid = cube(2, 4, [1])
    x = np.array([[np.nan, 0], [0, np.nan], [0, np.inf], [-np.inf, 0]])
    assert np.isnan(interpolate_rows(grid, np.ones(grid.size), x, 3)).all()
