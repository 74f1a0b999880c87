"""Decisions, soft constraints, delays, switching times and implicit jumps, as the compiler states them."""

import itertools
import math

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, linprog, minimize_scalar

import ocdsl as oc
from ocdsl.compiler.analysis.convex import nonconvexities
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.build import build
from ocdsl.compiler.decisions import violation
from ocdsl.numerics.discretization.rollout import roll_out
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.results.evaluation import soft_violations
from ocdsl.results.verification.audit import audit
from ocdsl.results.verification.referee import referee

NONE = np.zeros(0)


def with_cost(cost):
    m = oc.Model("bill", stages=3)
    price, x, u = m.series("price", [1.0, 2, 3]), m.state("x", initial=0), m.control("u")
    m.dynamics(x.next == x + u)
    m.minimize(oc.sum_over_time(cost(x, u, price)))
    return m


@pytest.mark.parametrize(
    ("cost", "continuous", "convex"),
    [
        (lambda x, u, c: oc.where(u > 0, u, 0), True, True),
        (lambda x, u, c: oc.where(u < 0, 0, u) ** 2, True, True),
        (lambda x, u, c: oc.where(u >= x, u, x), True, True),
        (lambda x, u, c: oc.where(u - c > 0, c * (u - c), 0.3 * c * (u - c)), True, True),
        (lambda x, u, c: oc.where(u > 0, 0.3 * c * u, c * u), True, False),
        (lambda x, u, c: oc.where(u < 1, u, oc.where(2 * u < 6, 2 * u - 1, 5 * u - 10)), True, True),
        (lambda x, u, c: oc.where(u > 300.1, u - 300.1, oc.where(u < -0.7, -c * (u + 0.7), 0)), True, True),
        (lambda x, u, c: oc.where((u > -1) & (u < 1), u, oc.where(u >= 1, 1, -1)), True, False),
        (lambda x, u, c: oc.where(abs(u) > 1, abs(u) - 1, 0), True, True),
        (lambda x, u, c: oc.where(u > 0, 100, 0), False, False),
        (lambda x, u, c: oc.where(u > 0, u + 1e-9, 0), False, False),
        (lambda x, u, c: oc.where(u > 0, u + oc.where(c > 2.5, 1, 0), 0), False, False),
        (lambda x, u, c: oc.where(u > 0, x, 0), False, False),
        (lambda x, u, c: oc.where(u > 0, oc.sqrt(u), 0), False, False),
    ],
)
def test_a_where_that_is_a_maximum(cost, continuous, convex):
    m = with_cost(cost)
    problem, spelt = m.compile(), build(m, inline=True)
    assert (not structure(problem).running_jumps) == continuous
    assert (not nonconvexities(problem)) == convex
    random = np.random.default_rng(0)
    t, x, u = (
        random.integers(0, 3, (1, 99)),
        random.normal(size=(1, 99)),
        random.normal(size=(1, 99)) * 10.0 ** random.integers(0, 4, 99),
    )
    ours, theirs = (
        a.stage_function(a.phases[0].integrands)(t, x, u, [], a.defaults).full() for a in (problem, spelt)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-11)


def stepped(problem, start, controls):
    times = [np.arange(len(controls) + 1.0)]
    path = roll_out(problem, times, start, [np.array(controls, float)], NONE, problem.defaults, "discrete")
    return audit(problem, path, problem.defaults, 1e-9)


@pytest.mark.parametrize(
    ("values", "history"), [([0, 1], None), ([0, 1], 0), ([-1, 0, 2.5], None), ([1, 3], 0)]
)
def test_switches_in_discrete_time_count_the_changes(values, history):
    m = oc.Model("count", stages=3, discount=0.3)
    x, on = m.state("x", initial=0), m.control("on", values=values, history=history)
    m.dynamics(x.next == x + on)
    m.minimize(oc.switches(on))
    problem = m.compile()
    assert not problem.features
    for plan in itertools.product(values, repeat=3):
        found = stepped(problem, problem.initial.at(NONE)[0], np.array(plan)[:, None])
        assert found.ok and found.cost == pytest.approx(
            np.count_nonzero(np.diff([history] * (history is not None) + list(plan)))
        )


def test_the_next_value_of_a_finite_control():
    m = oc.Model("starts", stages=4)
    x, on = m.state("x", initial=0), m.control("on", values=[0, 1])
    m.dynamics(x.next == x + on)
    m.minimize(oc.sum_over_time(oc.maximum(on.next - on, 0)))
    problem = m.compile()
    for plan in itertools.product([0, 1], repeat=4):
        found = stepped(problem, np.array([0, plan[0]]), np.column_stack([plan, [*plan[1:], plan[-1]]]))
        assert found.ok and found.cost == np.sum(np.diff(plan) > 0)
    assert not stepped(problem, np.zeros(2), [[0, 0], [1, 1], [1, 1], [1, 1]]).ok  # an unannounced start


def test_integers_dwell_and_counts_are_features_and_are_checked():
    m = oc.Model("decide", horizon=6)
    x, on = m.state("x", initial=0), m.control("on", values=[0, 1], dwell={1: 2})
    gear, many = m.control("gear", bounds=(0.5, 3.2), integer=True), m.control("many", integer=True)
    size = m.variable("size", values=[2, 5])
    m.dynamics(x.dot == on + gear + many + size)
    m.minimize(x.final + oc.switches(on))
    problem = m.compile()
    assert (
        set(problem.features) == {"integers", "dwell", "switches"}
        and "gear" not in problem.features["integers"]
    )
    assert problem.control_values[1].tolist() == [1, 2, 3] and problem.integer_controls.tolist() == [
        False,
        True,
        True,
    ]

    def worst(plan, count, many=7.0, size=2.0):
        u = np.column_stack([plan, np.ones(6), np.full(6, many)])
        return violation(problem, np.arange(7.0), u, np.array([size, count]), NONE)

    assert worst([1, 1, 0, 1, 1, 0], 3)[0] == worst([0, 0, 0, 0, 0, 1], 1)[0] == 0
    assert worst([0, 1, 0, 0, 0, 0], 2) == worst([1, 0, 0, 0, 0, 0], 1) == (0.5, "the dwell of on")
    assert worst([1, 1, 0, 1, 1, 0], 2) == (1, "the switches of on")
    assert worst([0] * 6, 0, many=7.25) == (0.25, "the integrality of many")
    assert worst([0] * 6, 0, size=3) == (1, "the values of size")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m: m.control("a", bounds=(0.2, 0.8), integer=True), "no whole number"),
        (lambda m: m.control("a", values=[0.5], integer=True), "not all of its values"),
        (lambda m: m.control("a", dwell=2), "finite control"),
        (lambda m: m.control("a", values=[0, 1], dwell={2: 1}), "not one of the values"),
        (lambda m: m.control("a", values=[0, 1], dwell=-1), "zero or more"),
        (lambda m: oc.switches(m.control("a")), "values= or integer=True"),
        (lambda m: m.subject_to(m["x"] <= 1, penalty=-1), "zero or more"),
        (lambda m: m.subject_to(m["x"] <= 1, penalty=m["x"]), "or a parameter"),
        (lambda m: m["x"].delay(-1), "zero or more"),
        (lambda m: m.subject_to(m["x"].at(m.t / 2) <= 1), "constant time earlier"),
        (lambda m: m.subject_to(m["x"].at(m.t + 1) <= 1), "the future"),
        (lambda m: m.subject_to(m["x"].delay(m["x"]) <= 1), "constant time earlier"),
        (lambda m: m.subject_to(m.control("a", values=[0, 1]).dot <= 1), "oc.switches"),
        (lambda m: m.state("y", history=m["x"]), "not with a state"),
        (lambda m: oc.Model("late", horizon=(2, 1)), "must end after"),
    ],
)
def test_mistakes(mistake, message):
    m = oc.Model("m", horizon=3)
    x = m.state("x", initial=0)
    m.dynamics(x.dot == 1)
    m.minimize(x.final)
    with pytest.raises(oc.ModelError, match=message):
        mistake(m)
        m.compile()


@pytest.mark.parametrize(("weight", "expected"), [(1.0, 0.75), (100.0, 1.0)])
def test_a_soft_end(weight, expected):
    """u^2 + w (1 - u) is least at u = w / 2, up to 1."""
    m = oc.Model("soft", horizon=1)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == u)
    m.subject_to(x.final >= 1, penalty=m.parameter("w", 3), name="target")
    m.maximize(-oc.integral(u**2))
    solution = m.solve("casadi", parameters={"w": weight})
    assert solution.cost == pytest.approx(-expected, abs=1e-5) and solution.check.ok
    found = soft_violations(solution.problem, solution.trajectory, solution.p)
    assert found == {"target": pytest.approx(max(0, 1 - weight / 2), abs=1e-5)}


def test_a_soft_limit_counts_at_every_node():
    m = oc.Model("cool", stages=3)
    x, u = m.state("x", initial=5), m.control("u", bounds=(0, 1))
    m.dynamics(x.next == x - u)
    m.subject_to(x <= 1, penalty=2)
    m.minimize(oc.sum_over_time(u))
    assert m.solve("casadi").cost == pytest.approx(3 + 2 * (4 + 3 + 2 + 1), abs=1e-5)


@pytest.mark.parametrize("history", [None, lambda t: 0.5 * t, "expression"])
def test_delays_in_discrete_time(history):
    m = oc.Model("pipeline", stages=8)
    past = 0.5 * m.t if isinstance(history, str) else history
    x, u, lag = (
        m.state("x", initial=1, history=past),
        m.control("u", bounds=(-1, 1), history=0.25),
        m.parameter("lag", 2),
    )
    m.dynamics(x.next == 0.5 * x + 0.3 * x.at(m.t - 3) + u.delay(lag))
    m.minimize(x.final + 0.2 * oc.sum_over_time(u))

    def cost(plan, lag):
        states = [1 if history is None else 0.5 * k for k in (-3, -2, -1)] + [1]
        for control in ([0.25] * lag + list(plan))[:8]:
            states.append(0.5 * states[-1] + 0.3 * states[-4] + control)
        return states[-1] + 0.2 * sum(plan)

    for stages in (2, 7):
        base = cost(np.zeros(8), stages)
        best = base + linprog([cost(e, stages) - base for e in np.eye(8)], bounds=(-1, 1)).fun
        solution = m.solve("casadi", parameters={"lag": stages})
        assert solution.cost == pytest.approx(best, abs=1e-6)
    assert solution[x.delay(3)][3:] == pytest.approx(solution[x][:-3])
    assert list(solution.to_dataframe()) == ["x", "u"]


def lockdown(sampled):
    m = oc.Model("lockdown", horizon=100)
    start = m.variable("start", bounds=(0, 80), guess=10)
    s, i = m.state("S", initial=0.99), m.state("I", initial=0.01)
    contact = oc.where((m.t >= start) & (m.t < start + 20), 0.25, 0.5)
    m.dynamics(s.dot == -contact * s * i, i.dot == contact * s * i - 0.25 * i)
    m.minimize(0.99 - s.final)
    if sampled:  # an instant, which the switches may pass, keeps the model in one phase
        m.subject_to(i.at(50) <= 1)
    return m


@pytest.mark.parametrize("sampled", [False, True])
def test_an_unknown_switching_time_moves(sampled):
    def infected(start):
        y = [0.99, 0.01]
        for span, c in zip(itertools.pairwise([0, start, start + 20, 100]), (0.5, 0.25, 0.5), strict=True):
            y = solve_ivp(
                lambda t, y, c=c: [-c * y[0] * y[1], (c * y[0] - 0.25) * y[1]],
                span,
                y,
                rtol=1e-10,
                atol=1e-12,
            ).y[:, -1]
        return 0.99 - y[0]

    best = minimize_scalar(infected, bounds=(5, 30), method="bounded")
    solution = lockdown(sampled).solve("casadi", **{"steps": 100, "scheme": "rk4"} if sampled else {})
    assert len(solution.problem.phases) == (1 if sampled else 3)
    assert solution.cost == pytest.approx(best.fun, abs=1e-5) and solution.check.ok
    assert solution["start"] == pytest.approx(best.x, abs=1e-2)


@pytest.mark.parametrize("rows", [None, 40, 400])
def test_a_dead_time_is_fitted(rows):
    times = np.arange(0.5, 20.1, 0.5)
    measured = 2 * (1 - np.exp(-np.maximum(times - 2 - 1.37, 0) / 3))
    m = oc.Model("step test", horizon=20)
    gain, lag, dead = (
        m.variable("K", guess=1),
        m.variable("tau", (0.1, 10), 1),
        m.variable("theta", (0, 5), 0.5),
    )
    u = oc.where(m.t >= 2, 1, 0)
    if rows:
        u = m.series("u", np.arange(rows) >= rows // 10, np.arange(rows) * 20 / rows, outside="hold")
    y = m.state("y", initial=0)
    m.dynamics(y.dot == (gain * u.delay(dead) - y) / lag)
    m.minimize(oc.sum((y.at(times) - measured) ** 2))
    solution = m.solve("casadi", steps=max(80, rows or 0), scheme="rk4")
    assert [solution[gain], solution[lag], solution[dead]] == pytest.approx([2, 3, 1.37], abs=1e-4)
    assert solution.check.ok


def test_data_under_a_free_horizon():
    m = oc.Model("tide", horizon=oc.free(2, bounds=(0.5, 6)))
    x, u = m.state("x", initial=0, final=4.2), m.control("u", bounds=(0, 1))
    m.dynamics(x.dot == u * m.series("speed", [1, 0.5, 2, 1, 1, 1]))
    m.minimize(m.horizon)
    solution = m.solve("casadi", steps=20, scheme="rk4")
    assert solution.cost == pytest.approx(3.7, abs=1e-5) and solution.check.ok


def two_phases():
    m = oc.Model("impact")
    v, other = m.state("v", initial=2), m.state("other", initial=0)
    before = m.phase("before", 1.0)
    m.phase("after", 1.0)
    m.dynamics(v.dot == 0, other.dot == 0)
    m.minimize(v.final)
    return m, before, v, other


def test_a_jump_that_is_not_linear():
    m, before, v, _ = two_phases()
    before.jump(v.next + v.next**3 == 2 * v)
    solution = m.solve("casadi", steps=2)
    assert solution.cost == pytest.approx(brentq(lambda a: a + a**3 - 4, 0, 2)) and solution.check.ok


def test_a_jump_with_an_unknown_impulse():
    """A plastic impact of masses 1 and 3 leaves a quarter of the speed."""
    m, before, v, other = two_phases()
    impulse = m.variable("impulse")
    before.jump(v.next - v == -impulse, 3 * (other.next - other) == impulse, v.next == other.next)
    assert m.solve("casadi", steps=2).cost == pytest.approx(0.5)


def test_the_initial_value_of_an_algebraic_variable():
    def model(x0, z0):
        m = oc.Model("dae", horizon=1)
        x, z = m.state("x", initial=x0, guess=1), m.algebraic("z", initial=z0)
        m.dynamics(x.dot == -x, z**2 == x)
        m.minimize(oc.integral(z))
        return m

    total = 4 * (1 - math.exp(-0.5))
    for x0, z0, cost in ((None, 2, total), (4, -2, -total)):
        assert model(x0, z0).solve("casadi").cost == pytest.approx(cost, rel=1e-4)
    with pytest.raises(oc.ModelError, match="start at 2, not at 3"):
        model(4, 3).compile()


def test_a_start_time_other_than_zero():
    m = oc.Model("late", horizon=(1, 3))
    x = m.state("x", initial=0)
    m.dynamics(x.dot == 1 / m.t)
    m.minimize(x.at(2) + m.horizon)
    problem = m.compile()
    assert problem.phase_times(NONE, NONE).tolist() == [1, 3] and problem.points[2].fraction == 0.5
    assert (
        list(problem.features) == ["start"]
        and ca.evalf(ca.substitute(problem.objective, problem.points[2].x, ca.SX(0))) == 3
    )


def test_a_tariff_with_a_lower_price_for_selling():
    """The kink is weighted by data, whose sign the NLP must know to lift it."""
    buying, load = np.array([3.0, 1, 4, 2]), np.array([1.0, -2, 1.5, -0.5])
    m = oc.Model("home", stages=4)
    price, x, u = (
        m.series("price", buying),
        m.state("x", initial=0, bounds=(0, 2)),
        m.control("u", bounds=(-1, 1)),
    )
    net = m.series("load", load) + u
    m.dynamics(x.next == x + u)
    m.minimize(oc.sum_over_time(oc.where(net > 0, price * net, 0.3 * price * net)))
    stored, eye = np.hstack([np.tri(4), np.zeros((4, 4))]), np.eye(4)
    rows = np.vstack([stored, -stored, np.hstack([eye, -eye]), np.hstack([0.3 * eye, -eye])])
    limits = np.concatenate([[2] * 4, [0] * 4, -load, -0.3 * load])
    best = linprog(np.r_[np.zeros(4), buying], rows, limits, bounds=[(-1, 1)] * 4 + [(None, None)] * 4).fun
    for backend in ("casadi", "splitting"):
        solution = m.solve(backend)
        assert solution.status == "optimal" and solution.cost == pytest.approx(best, abs=1e-5)


def test_a_window_in_which_the_control_may_act():
    """The best window of length d for sin(t) lies about pi / 2, and gains 2 sin(d / 2)."""
    m = oc.Model("window", horizon=3)
    start, length = m.variable("start", bounds=(0, 3), guess=0.2), m.parameter("length", 1)
    x, u = (
        m.state("x", initial=0),
        m.control("u", bounds=(0, oc.where((m.t > start) & (m.t - start < length), 1, 0))),
    )
    m.dynamics(x.dot == u * oc.sin(m.t))
    m.maximize(x.final)
    for d in (1, 2):
        solution = m.solve(parameters={"length": d})
        assert solution.cost == pytest.approx(2 * math.sin(d / 2), abs=1e-5) and solution.check.ok
        assert solution[start] == pytest.approx((math.pi - d) / 2, abs=1e-3)
    with pytest.raises(oc.ModelError, match="switches before"):
        m.solve(parameters={"length": -1})


@pytest.mark.parametrize("ordered", [False, True])
def test_events_become_phases_only_in_a_certain_order(ordered):
    """Accelerate, coast and brake over 3 in a time of 4."""
    m = oc.Model("bang", horizon=4)
    coast, brake = m.variable("coast", (0, 4), 0.5), m.variable("brake", (0, 4), 2)
    s, v = m.state("s", initial=0, final=3), m.state("v", initial=0, final=0)
    m.dynamics(s.dot == v, v.dot == oc.where(m.t < coast, 1, 0) - oc.where(brake < m.t, 1, 0))
    m.subject_to([coast <= brake] * ordered)
    m.minimize(oc.integral(oc.where(m.t < coast, 1, 0)))
    solution = m.solve("casadi", steps=20, scheme="rk4")
    assert len(solution.problem.phases) == (3 if ordered else 1)
    assert [solution.cost, solution[brake]] == pytest.approx([1, 3], abs=1e-6) and solution.check.ok


def test_an_unknown_shift_in_the_index_of_data():
    """A load of 1, 3, 2 is cheapest with its centre of mass, 5/3 after its start, at the price's minimum."""
    m = oc.Model("shift", horizon=10)
    x, start = m.state("x", initial=0), m.variable("start", (0, 5), 0.4)
    m.dynamics(x.dot == 0)
    load = m.series("load", [0, 1, 3, 2, 0], np.arange(-1, 4), outside="hold")
    m.minimize(oc.integral(load.delay(start) * (m.t - 5.5) ** 2))
    assert m.solve("casadi", steps=40, scheme="rk4")[start] == pytest.approx(5.5 - 5 / 3, abs=1e-5)


def test_the_replay_slides_along_a_switch():
    """A thermostat reaches 1 at ln 2, and then heats for half of the time."""
    m = oc.Model("thermostat", horizon=3)
    x = m.state("x", initial=0)
    heating = oc.where(x < 1, 1, 0)
    m.dynamics(x.dot == 2 * heating - x)
    m.minimize(oc.integral(heating))
    times = np.linspace(0, 3, 31)
    path = Trajectory.stepped(
        times, np.minimum(2 - 2 * np.exp(-times), 1)[:, None], np.zeros((30, 0)), NONE, "rk4"
    )
    check = referee(m.compile(), path, NONE, 1e-6)
    assert check.cost == pytest.approx((3 + math.log(2)) / 2, abs=1e-4) and check.drift < 1e-4


def test_stages_past_the_limit_are_refused_at_once():
    m = oc.Model("long", stages=10_000_000)
    x = m.state("x", size=50)
    m.dynamics(x.next == x)
    m.minimize(x.final[0])
    with pytest.raises(oc.ModelError, match="fewer stages"):
        m.solve()
