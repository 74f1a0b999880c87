"""The problems of Bokanowski, Gammoudi and Zidani (2022), against published and independent values."""

import math

import numpy as np
import pytest
from scipy.optimize import lsq_linear

import ocdsl as oc

BUDGETS = (400, 1600, 6400, 25600)
# The errors of their Tables 2 to 4, by method, start and steps. OP's last budget ran too long for them.
PUBLISHED = {
    ("op", 1, 10): (1.03e-1, 6.18e-2, 4.30e-2, 4.09e-2),
    ("op", 1, 20): (1.32e-1, 1.31e-1, 1.29e-1),
    ("op", 1, 40): (1.66e-1, 1.52e-1, 1.43e-1),
    ("op", 2, 10): (1.00e-1, 6.14e-2, 4.20e-2, 3.77e-2),
    ("op", 2, 20): (1.26e-1, 1.20e-1, 1.20e-1),
    ("op", 2, 40): (1.83e-1, 1.67e-1, 1.48e-1),
    ("sop", 1, 10): (3.85e-6, 6.23e-11, 7.77e-16, 5.55e-16),
    ("sop", 1, 20): (3.90e-3, 1.62e-3, 5.72e-5, 3.78e-6),
    ("sop", 1, 40): (1.96e-2, 5.26e-3, 3.61e-3, 3.20e-3),
    ("sop", 2, 10): (4.31e-6, 7.30e-11, 0, 0),
    ("sop", 2, 20): (1.09e-3, 4.51e-6, 7.65e-11, 1.55e-15),
    ("sop", 2, 40): (1.47e-2, 1.12e-3, 4.62e-6, 7.83e-11),
    ("sopms", 1, 10): (3.67e-6, 5.12e-10, 5.12e-10, 5.12e-10),
    ("sopms", 1, 20): (2.88e-3, 2.47e-6, 9.27e-9, 9.27e-9),
    ("sopms", 1, 40): (1.95e-2, 4.74e-3, 4.84e-7, 5.02e-11),
    ("sopms", 2, 10): (4.31e-6, 2.40e-10, 2.40e-10, 2.40e-10),
    ("sopms", 2, 20): (1.11e-3, 3.91e-6, 6.54e-10, 6.54e-10),
    ("sopms", 2, 40): (1.47e-2, 2.66e-5, 4.92e-7, 1.13e-10),
}


@pytest.fixture(scope="module")
def steering():
    return oc.models.load("steering")


def steering_optimum(start, steps):
    """Heun's scheme is exact here, so the problem is one of bounded least squares."""
    h = 1 / steps
    effect = np.array([-h * (1 - h * (np.arange(steps) + 0.5)), np.full(steps, h)])
    best = lsq_linear(effect, [-start, 0], bounds=(-1, 1), method="bvls", tol=1e-15).x
    return np.linalg.norm(effect @ best + [start, 0])


@pytest.mark.parametrize(("method", "start", "steps"), PUBLISHED)
def test_steering_errors_are_within_ten_times_the_published(steering, method, start, steps):
    optimum = steering_optimum(start, steps)
    for budget, published in zip(BUDGETS, PUBLISHED[method, start, steps], strict=False):
        solution = steering.solve(
            "planning",
            method=method,
            steps=steps,
            scheme="heun",
            budget=budget,
            parameters={"start": (start, 0)},
        )
        assert solution.success
        assert -1e-12 <= solution.cost - optimum <= max(10 * published, 1e-9)
        assert solution.stats["nodes"] == budget or (method == "sopms" and solution.stats["nodes"] < budget)
        assert solution.lower_bound <= optimum if method == "op" else solution.lower_bound is None


def test_steering_needs_no_option(steering):
    assert steering.solve("planning").check.cost == pytest.approx(0.687630, abs=1e-3)


@pytest.mark.parametrize(("start", "published"), [((-2.5, -1), 2.28193), ((-1.5, 1.5), 1.95311)])
def test_zermelo_by_the_tree_alone_beats_the_published_costs(start, published):
    solution = oc.models.load("zermelo", start=start).solve(
        "planning:sop", steps=10, scheme="heun", budget=12800
    )
    assert solution.success
    assert solution.cost <= published


@pytest.mark.parametrize(
    ("start", "best_known"), [((-2.5, -1), 2.240733), ((-1.5, 1.5), 1.867437), ((-2, 0.5), 1.522471)]
)
def test_zermelo_chain_reaches_the_best_known_costs(start, best_known):
    solution = oc.models.load("zermelo", start=start).solve("planning+casadi", steps=10, scheme="heun")
    assert solution.success
    assert solution.cost == pytest.approx(best_known, abs=1e-4)


@pytest.mark.parametrize(("floor", "optimum"), [(False, 0.01142446), (True, 0.01781435)])
def test_heat_on_fifty_points(floor, optimum):
    solution = oc.models.load("heat", points=50, floor=floor).solve("planning", steps=20)
    assert solution.success
    assert solution.stats["scheme"] == "implicit_euler"
    assert solution.cost == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize(
    ("altitude", "descent", "least", "optimum"), [(600, -2.249, 530, 539.374), (650, -3.4, 550, 563.715)]
)
def test_windshear_holds_its_altitude(altitude, descent, least, optimum):
    start = (0, altitude, 239.7, math.radians(descent), math.radians(7.373))
    model = oc.models.load("windshear", start=start, full_power=True)
    solution = model.solve("planning", steps=40, scheme="heun", budget=800)
    assert solution.success
    assert least <= solution.cost <= optimum + 0.01
    assert solution["h"].min() == pytest.approx(solution.cost)


def test_reactor_chain_finds_the_global_optimum():
    assert oc.models.load("reactor").solve("planning+casadi").cost == pytest.approx(0.133096, abs=1e-5)


def test_a_plan_that_exploits_coarse_steps_is_solved_again():
    """Twenty steps of RK4 are unstable where the reactor runs hot, and there the cost looks like 0.06."""
    solution = oc.models.load("reactor").solve("planning", refine=True)
    assert solution.cost == pytest.approx(0.133096, abs=1e-3)
    assert solution.check.ok
