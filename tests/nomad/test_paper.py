"""The examples of Audet, Bouchet and Bourdin, and what the search does with them."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import ocdsl as oc
from ocdsl.backends.nomad.mads.blackbox import Blackbox
from ocdsl.backends.nomad.mads.client import Region, minimise
from ocdsl.backends.nomad.mads.knots import place_knots
from ocdsl.backends.nomad.mads.segment import Units
from ocdsl.backends.nomad.rollout import Rollout
from ocdsl.monitor import Monitor
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.mesh import uniform_mesh
from ocdsl.numerics.initialization.scaling import Scales

PAPER = {"scheme": "rk4", "quadrature": "left"}


@pytest.mark.parametrize(
    ("name", "steps", "best", "variables"),
    [("oscillator", 600, -99.51410, 1), ("harbour", 400, 2.98997, 1), ("two_targets", 400, 0.116087, 4)],
)
def test_best_plateau_with_no_help(name, steps, best, variables):
    sol = oc.models.load(name).solve("nomad", steps=steps, **PAPER)
    assert sol.status == "optimal" and sol.check.ok
    assert sol.cost == pytest.approx(best, abs=5e-4)
    assert sol.check.cost == pytest.approx(best, abs=5e-4)
    assert len(sol.stats["variables"]) == variables
    assert len(sol.t) == steps + 1
    assert sol.stats["history_evaluations"][-1] == pytest.approx([sol.stats["evaluations"], sol.cost])


def test_lotka_volterra_ends_in_the_inner_ring_by_scipy_too():
    sol = oc.models.load("lotka_volterra").solve("nomad", steps=600, budget=4, **PAPER)
    assert sol.success and sol.cost < 0.017821 + 5e-3
    state = [2.25, 4.25]
    for u in sol["u"][:-1]:
        rates = lambda t, s, u=u: [s[0] * (s[1] - 1 - u), s[1] * (1 - s[0])]  # noqa: E731
        state = solve_ivp(rates, (0, 0.1), state, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    assert 0.499 < np.linalg.norm(state - 1) < 0.5


def test_a_smooth_model_with_no_options():
    sol = oc.models.load("steering").solve("nomad")
    assert sol.check.ok and sol.check.cost == pytest.approx(0.687630, abs=1e-4)


def blackbox_of(model, steps, scheme="rk4"):
    """The function that NOMAD would see, knowing only the path of zero controls."""
    problem = model.compile()
    p, grid = problem.defaults, Grid(uniform_mesh(problem, steps), scheme)
    knots = place_knots(problem, p, ())
    scales = Scales(*(np.ones(size) for size in (problem.nx, problem.nu, problem.nw)))
    blackbox = Blackbox(knots, grid, p, Units(scales, np.ones(len(knots.pins)), 1.0), 1e-6, 1)
    rollout = Rollout(problem, grid.mesh, scheme, None, p)
    idle = rollout(problem.initial.at(p)[0], [np.zeros((steps, problem.nu))], np.zeros(problem.nw))
    blackbox.add(idle, slack=True)
    return blackbox


def example_2_10():
    m = oc.Model("example 2.10", stages=1)
    y = m.variable("y", bounds=(-5, 5))
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.next == u)
    z = x.final
    m.subject_to(1 - y - z <= 0, 1 - y + z <= 0)
    m.minimize(y * oc.sign(y) + z**2)
    return m


def test_example_2_10_has_the_infeasibility_of_the_paper():
    y = np.array([-1.0, 0.0, 0.3, 0.9, 1.5])
    found = blackbox_of(example_2_10(), 1, "discrete").evaluate(y[:, None], Monitor())
    assert [one.violation**2 for one in found] == pytest.approx(2 * np.maximum(1 - y, 0) ** 2, abs=1e-5)
    assert [one.cost for one in found] == pytest.approx(np.abs(y), abs=1e-5)


def test_example_2_10_is_driven_to_its_optimum_by_the_barrier_alone():
    blackbox = blackbox_of(example_2_10(), 1, "discrete")

    def outputs(block):
        return map(blackbox.outputs, block, blackbox.evaluate(block, Monitor()))

    region = Region(np.array([-5.0]), np.array([5.0]), np.array([0.37]))
    assert minimise(outputs, np.zeros(1), region, precision=1e-3, seed=0, stop=lambda: False)
    assert blackbox.promising(1)[0].point == pytest.approx([1], abs=2e-3)
    sol = example_2_10().solve("nomad")
    assert (sol["y"], sol["x"][-1], sol.cost) == pytest.approx((1, 0, 1), abs=1e-6)


def two_stops(**end):
    m = oc.Model("two stops", horizon=2.0)
    x, y = m.state("x", initial=0), m.state("y", initial=0, **end)
    u = m.control("u", bounds=(-1, 1), size=2)
    m.dynamics(x.dot == u[0], y.dot == u[1])
    m.minimize(oc.integral(oc.sum(u**2)) - oc.floor(3 * (x + y).at(1.0)) + oc.floor(3 * (x + y).final))
    return m, x, y


def test_an_unreachable_proposal_moves_to_the_nearest_reachable_state():
    blackbox = blackbox_of(two_stops()[0], 10)
    where = {label: i for i, label in enumerate(blackbox.knots.labels)}
    order = [where[label] for label in sorted(where)]  # x.at, x.final, y.at, y.final
    proposal = np.empty(4)
    proposal[order] = 1.3, -0.3, 0.5, 0.2
    (found,) = blackbox.evaluate(proposal[None], Monitor())
    assert found.violation == 0
    assert found.point[order] == pytest.approx([1, 0, 0.5, 0.2], abs=1e-2)  # a search solves to 1% of a range
    proposal[order[1]] = 0.5
    blackbox.evaluate(proposal[None], Monitor())
    assert blackbox.cache_hits == 1  # the first segment was the same


def test_what_an_equality_fixes_is_not_searched():
    def count(m):
        problem = m.compile()
        return len(place_knots(problem, problem.defaults, ()).pins)

    assert count(two_stops()[0]) == 4
    assert count(two_stops(final=1)[0]) == 3
    m, x, y = two_stops(final=1)
    m.subject_to(x.at(1.0) + 2 * y.at(1.0) == 1)
    assert count(m) == 2


def test_workers_give_the_same_answer_as_one_process():
    one, two = (two_stops()[0].solve("nomad", steps=10, budget=16, seed=5, workers=n) for n in (1, 2))
    assert (one.stats["workers"], two.stats["workers"]) == (1, 2)
    assert one.stats["ipopt_iterations"] == two.stats["ipopt_iterations"]
    assert np.array_equal(one["u"], two["u"])


def test_knots_add_the_whole_state_and_are_plotted():
    sol = oc.models.load("harbour").solve("nomad", steps=40, knots=[20.2], budget=8)
    assert sol.stats["knots"] == [20, 40] and sol.stats["segments"] == 2 and len(sol.stats["variables"]) == 3
    assert len(sol.t) == 41 and sol.cost < 3
    assert any(np.array_equal(line.get_xdata(), [20, 20]) for line in sol.plot().axes[0].lines)


def test_direct_takes_a_jump_inside_an_integral_and_a_finite_set():
    m = oc.Model("toll", stages=4)
    x, u = m.state("x", initial=0), m.control("u", values=[0, 1, 2])
    m.dynamics(x.next == x + u)
    m.minimize(oc.sum_over_time(u + oc.where(x > 2, 3, 0)) - 2 * x.final)
    with pytest.raises(oc.UnsupportedError, match="inside an integral.*direct") as refusal:
        m.solve("nomad")
    assert "planning" in refusal.value.alternatives
    assert m.solve("nomad", method="direct").cost == pytest.approx(-4)


def test_direct_comes_near_the_optimum_of_steering():
    sol = oc.models.load("steering").solve("nomad:direct", steps=10, scheme="heun", budget=1000)
    assert sol.status == "feasible" and sol.stats["evaluations"] == 1000
    assert 0.68901660 - 1e-8 <= sol.cost < 0.68901660 + 1e-3
