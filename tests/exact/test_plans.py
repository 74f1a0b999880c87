import itertools

import numpy as np
import pytest

import ocdsl as oc


def test_auto_proves_a_small_nonlinear_model_with_decisions():
    """A partition into equal halves, where the relaxation says nothing and rounding is a guess."""
    sizes = np.array([31, 17, 59, 44, 12, 83, 26, 71, 38, 95])
    m = oc.Model(stages=len(sizes))
    x, side = m.state("x", initial=0), m.control("side", values=[-1, 1])
    m.dynamics(x.next == x + m.series("size", sizes) * side)
    m.minimize(1 + (x.final - 7.5) ** 2)
    best = min(1 + (sizes @ plan - 7.5) ** 2 for plan in itertools.product([-1, 1], repeat=len(sizes)))
    sol = m.solve()
    assert sol.status == "optimal" and (sol.cost, sol.lower_bound) == pytest.approx((best, best), rel=1e-3)


def test_global_reports_the_gap_that_scip_proves():
    sol = oc.models.load("brachistochrone").solve("global", steps=4, scheme="euler", starts=1, time_limit=30)
    assert "scip" in [stage["backend"] for stage in sol.stats["stages"]]
    assert (
        0 <= sol.stats["gap"] == pytest.approx(sol.cost - sol.lower_bound)
        and sol.stats["gap"] < 1.01e-3 * sol.cost
    )
