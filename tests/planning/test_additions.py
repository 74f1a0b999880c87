"""What the backend adds to the paper: the box, the polish and DAEs, and the record of them."""

import math

import numpy as np
import pytest

import ocdsl as oc
from ocdsl.backends.planning.tree.cells import Tree

SMALL = {"steps": 4, "budget": 400}


def names(solution):
    return [part.algorithm for part in solution.trace]


def line(horizon=1.0, final=None, bounds=None):
    m = oc.Model("line", horizon=horizon)
    x, u = m.state("x", initial=0, final=final), m.control("u", bounds=bounds)
    m.dynamics(x.dot == u)
    return m, x, u


@pytest.mark.parametrize("method", ["op", "sop", "sopms"])
def test_a_pure_answer_is_the_work_of_the_tree(method, monkeypatch):
    """The paper's errors with this budget are 4.3e-2 for OP, and below 1e-9 for the others."""

    def solve():
        return steering.solve("planning", method=method, pure=True, steps=10, scheme="heun", budget=6400)

    steering = oc.models.load("steering")
    solution = solve()
    assert solution.algorithm == method.upper() and solution.trace[0].iterations == solution.stats["nodes"]
    assert solution.cost == pytest.approx(0.68901660, abs=2 * 4.3e-2 if method == "op" else 1e-7)
    monkeypatch.setattr(Tree, "grow", lambda *_: 0)
    assert solve().cost > 0.79  # the best of the trial rollouts


def test_the_trace_says_which_method_did_the_work():
    solution = oc.models.load("two_targets").solve("planning", steps=20, budget=2000)
    tree, strategy = solution.trace[:2]
    assert (tree.algorithm, strategy.algorithm) == ("SOPMS", "evolution strategy (MA-ES)")
    assert tree.cost == solution.stats["tree_cost"] > strategy.cost >= solution.cost
    assert solution.algorithm.startswith("SOPMS + evolution strategy")


def test_the_box_widens_until_it_holds_the_answer():
    """A constant u = 100 is best. The first box reaches a few units."""
    m, x, u = line()
    m.minimize(oc.integral(u**2) - 200 * x.final)
    solution = m.solve("planning:sopms", **SMALL)
    assert solution.cost == pytest.approx(-1e4, rel=1e-4)
    box = solution.trace[0]
    assert box.algorithm == "search box" and box.iterations >= 2 and "<= u <=" in box.note
    assert box.note in solution.message and "touches" not in solution.message


def test_an_unbounded_horizon_start_and_unknown():
    m, x, u = line(horizon=oc.free(), final=300, bounds=(-1, 1))
    m.minimize(m.horizon)
    assert m.solve("planning", refine=True, **SMALL).cost == pytest.approx(300, rel=2e-3)
    m = oc.Model("fit", horizon=1.0)
    x, drift = m.state("x"), m.variable("drift")
    m.dynamics(x.dot == drift)
    m.minimize(oc.integral((x + 40 - 25 * m.t) ** 2))
    solution = m.solve("planning", refine=True, **SMALL)
    assert (solution["x"][0], solution["drift"]) == pytest.approx((-40, 25), abs=1e-2)


def test_a_box_of_ours_proves_nothing():
    m, x, u = line()
    m.minimize((x.final - 0.5) ** 2)
    solution = m.solve("planning:op", steps=1, budget=2000)
    assert (solution.status, solution.lower_bound) == ("feasible", None)
    m, x, u = line()
    m.minimize(-x.final)
    endless = m.solve("planning:sopms", **SMALL)
    assert endless.status == "feasible" and "may have no bound" in endless.message
    assert m.solve("planning", **SMALL).status == "unbounded"


def test_the_polish_is_on_record_and_reaches_the_continuous_optimum():
    solution = oc.models.load("bryson_denham").solve("planning", budget=500)
    assert solution.cost == pytest.approx(4, rel=1e-5) and solution.check.ok
    assert names(solution)[:2] == ["search box", "SOPMS"] and names(solution)[-1] == "IPOPT polish"
    assert solution.stats["history_nodes"][-1, 1] == pytest.approx(solution.cost)


def test_the_polish_keeps_the_basin_that_the_tree_found():
    """From rest, the nearest minimum is the one at -0.5. The global one lies at 2."""
    m, x, u = line(bounds=(-3, 3))
    wells = -oc.exp(-4 * (x.final + 0.5) ** 2) - 3 * oc.exp(-20 * (x.final - 2) ** 2)
    m.minimize(wells + 0.01 * oc.integral(u**2))
    assert m.solve("planning", **SMALL).cost == pytest.approx(-3 + 0.04, abs=1e-4)


def test_an_unstable_plant_does_not_widen_the_tolerance():
    """The trial rollouts end 1e12 apart, but the end is of size 1."""
    m = oc.Model("unstable", horizon=10)
    x, u = m.state("x", initial=0, final=1), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == 3 * x + u)
    m.minimize(1 + oc.integral(u**2))
    pure = m.solve("planning", pure=True, steps=40, budget=200)
    assert not pure.success or abs(pure["x"][-1] - 1) < 1e-2
    solution = m.solve("planning", budget=200)
    assert solution.check.ok and (solution.cost, solution["x"][-1]) == pytest.approx((1, 1), abs=1e-6)


def test_a_plan_that_passes_a_wall_between_its_nodes_is_no_success():
    """Braking from 1 at 1 takes 0.5."""
    m = oc.Model("wall", horizon=7)
    s, v, u = m.state("s", initial=0), m.state("v", initial=1), m.control("u", bounds=(-1, 1))
    m.dynamics(s.dot == v, v.dot == u)
    m.subject_to(s <= 0.499)
    m.minimize(oc.integral(u**2))
    assert not m.solve("planning", budget=1000).success


@pytest.mark.parametrize(("top", "end"), [(None, 1.0), (0.5, 0.5)])
def test_a_rollout_solves_for_an_algebraic_variable(top, end):
    """z + z^3 = 2 has the root 1."""
    m = oc.Model("dae", horizon=1.0)
    x, u, z = m.state("x", initial=0), m.control("u", bounds=(-2, 2)), m.algebraic("z", bounds=(None, top))
    m.dynamics(x.dot == z, z + z**3 == u)
    m.maximize(x.final)
    solution = m.solve("planning", refine=True, steps=1, budget=400)
    assert solution.cost == pytest.approx(end, abs=1e-4)
    assert solution["z"] + solution["z"] ** 3 == pytest.approx(solution["u"], abs=1e-9)


def test_a_free_time_from_cops():
    """Particle steering, from Dolan, Moré and Munson's COPS 3.0."""
    m = oc.Model("particle", horizon=oc.free())
    y, up = m.state("y", initial=0, final=5), m.state("up", initial=0, final=0)
    along, u = m.state("along", initial=0, final=45), m.control("u", bounds=(-math.pi / 2, math.pi / 2))
    m.dynamics(y.dot == up, up.dot == 100 * oc.sin(u), along.dot == 100 * oc.cos(u))
    m.minimize(m.horizon)
    solution = m.solve("planning", budget=500)
    assert solution.check.ok and np.isclose(solution.cost, 0.554571, rtol=1e-5)
