"""The paper's minimisers on one sector, against a dense search and a general solver."""

import numpy as np
import pytest
from numba import njit

from ocdsl.backends.hjb.bellman.subproblem import solve_subproblem
from ocdsl.backends.hjb.bellman.workspace import MINIMIZERS, WORKSPACE


@njit
def solve(s):
    solve_subproblem(s)


def random_sector(random: np.random.Generator, linear: bool) -> np.ndarray:
    size = int(random.integers(1, 4))
    workspace = np.zeros(1, WORKSPACE)
    s = workspace[0]
    ends = np.sort(random.uniform(-1.2, 1.2, (2, size)), axis=0)
    if random.random() < 0.4:  # an orthant, as for eikonal dynamics
        ends = np.sort([np.zeros(size), random.choice([-1.0, 1.0], size)], axis=0)
    s["controls"], s["scale"], s["radius"] = size, 1.0, 1.0
    s["low"][:size], s["high"][:size] = ends
    s["in_ball"][:size] = random.random(size) < 0.8
    s["c"][:size] = random.normal(size=size) * 10 ** random.uniform(-2, 1) * (random.random(size) < 0.9)
    if not linear:
        s["a"][:size] = random.uniform(0.2, 3, size if random.random() < 0.6 else 1) * (
            random.random(size) < 0.9
        )
    return workspace


@pytest.mark.parametrize("name", MINIMIZERS[:4])
def test_no_point_of_a_dense_search_is_better(name: str) -> None:
    random, on_sphere = np.random.default_rng(4), 0
    for _ in range(400):
        s = random_sector(random, linear=name == "sphere_newton" or random.random() < 0.3)[0]
        s["minimizer"], size = MINIMIZERS.index(name), s["controls"]
        a, c, low, high, ball = (s[field][:size] for field in ("a", "c", "low", "high", "in_ball"))
        if np.linalg.norm(np.clip(0, low, high) * ball) > 0.95:
            continue
        solve(s)
        found = s["v"][:size]
        assert np.all((low <= found) & (found <= high)) and np.linalg.norm(found * ball) <= 1 + 1e-9
        on_sphere += np.linalg.norm(found * ball) > 1 - 1e-9
        near = found + random.normal(size=(2000, size)) * 10 ** random.uniform(-4, -1, (2000, 1))
        points = np.vstack([random.uniform(low, high, (2000, size)), np.clip(near, low, high)])
        points = points[np.linalg.norm(points * ball, axis=1) <= 1]
        assert (
            found @ (a * found / 2 + c)
            <= np.min(points**2 @ a / 2 + points @ c) + 1e-8 * np.abs(c).max() + 1e-14
        )
    assert on_sphere > 30
