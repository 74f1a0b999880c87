"""Data in time: series, look-ups, and the meshes and steps that follow them."""

import math
import pickle
import warnings

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline
from scipy.optimize import linprog

import ocdsl as oc
from ocdsl.compiler.analysis.convex import nonconvexities
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.build import build, compiled
from ocdsl.compiler.tape import Tape
from ocdsl.numerics.discretization.mesh import aligned_steps, breakpoints, default_mesh, uniform_mesh
from ocdsl.numerics.discretization.rollout import roll_out
from ocdsl.numerics.discretization.trajectory import Arc
from ocdsl.numerics.native.codegen import Native
from ocdsl.results.verification.referee import referee
from ocdsl.results.verification.replay import plant


def prices(hours, seed=0):
    return 45 + 20 * np.sin(np.arange(hours) / 4) + 8 * np.random.default_rng(seed).standard_normal(hours)


def battery(values, spelling="series", discrete=False):
    m = oc.Model("battery", **{"stages" if discrete else "horizon": len(values)})
    price = m.series("price", values) if spelling == "series" else m.parameter("price", values)[m.t]
    energy = m.state("energy", initial=0, bounds=(0, 200))
    buy, sell = m.control("buy", bounds=(0, 50)), m.control("sell", bounds=(0, 40))
    m.dynamics((energy.next - energy if discrete else energy.dot) == 0.9 * buy - sell / 0.9)
    m.minimize((oc.sum_over_time if discrete else oc.integral)(price * (buy - sell)))
    return m


def best_bill(values):
    n = len(values)
    stored = np.hstack([0.9 * np.tri(n), -np.tri(n) / 0.9])
    bounds = [(0, 50)] * n + [(0, 40)] * n
    return linprog(
        np.r_[values, -values], np.vstack([stored, -stored]), np.r_[[200] * n, [0] * n], bounds=bounds
    ).fun


def driven(signal, horizon=1.0):
    """x' is a function of time."""
    m = oc.Model("driven", horizon=horizon)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == signal(m) + u)
    m.minimize(x.final + oc.integral(u**2))
    return m.compile()


def signal_at(problem, times):
    """The first rate at some times, from CasADi's interpreter, from native code, and from a saved tape."""
    function = ca.Function(
        "f",
        [problem.t],
        [problem.stage_function(problem.phases[0].dynamics[0])(problem.t, 0, 0, [], problem.defaults)],
    )
    saved = Tape.from_arrays(Tape.of(function).to_arrays("f"), "f")
    native = Native(saved)(np.array(times)[:, None]).ravel()
    np.testing.assert_allclose(function(np.array(times)[None]).full().ravel(), native, rtol=1e-13, atol=1e-13)
    return native


@pytest.mark.parametrize("rows", [5, 40, 300])
@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("kind", ["step", "linear", "cubic"])
def test_a_series_matches_scipy(rows, even, kind):
    random = np.random.default_rng(rows)
    times = 0.1 * np.arange(rows) if even else np.cumsum(random.uniform(0.01, 1, rows)) - 1
    values, at = random.normal(size=rows), np.r_[times, random.uniform(times[0] - 1, times[-1] + 1, 200)]
    problem = driven(lambda m: m.series("s", values, times, kind, outside="hold"))
    inside = np.clip(at, times[0], times[-1])
    expected = {
        "step": values[np.searchsorted(times, inside, "right") - 1],
        "linear": np.interp(at, times, values),
        "cubic": CubicSpline(times, values)(inside),
    }[kind]
    np.testing.assert_allclose(signal_at(problem, at), expected, atol=1e-9)


@pytest.mark.parametrize("kind", ["step", "linear", "cubic"])
def test_a_periodic_series(kind):
    values, at = np.array([1.0, 4, 2, 0]), np.linspace(-9, 30, 157)
    problem = driven(lambda m: m.series("s", values, kind=kind, outside="periodic"), 30)
    closed = np.arange(5), np.r_[values, 1]
    expected = {
        "step": values[np.floor(at).astype(int) % 4],
        "linear": np.interp(at % 4, *closed),
        "cubic": CubicSpline(*closed, bc_type="periodic")(at),
    }[kind]
    np.testing.assert_allclose(signal_at(problem, at), expected, atol=1e-7)


@pytest.mark.parametrize("spelling", ["series", "parameter"])
def test_the_cost_of_a_look_up_does_not_grow(spelling):
    sizes = []
    for hours in (300, 30_000):
        problem = battery(prices(hours), spelling).compile()
        sizes.append((len(Tape.of(problem.stage_function(problem.phases[0].integrands))), problem.p.numel()))
        assert nonconvexities(problem) == [] and structure(problem).smooth
    assert sizes[0] == sizes[1] and sizes[0][0] < 30


def test_a_damaged_look_up_is_refused():
    problem = battery(prices(300)).compile()
    arrays = Tape.of(problem.stage_function(problem.phases[0].integrands)).to_arrays("f")
    with pytest.raises(ValueError, match="damaged"):
        Tape.from_arrays(arrays | {"f.constants": arrays["f.constants"][:-1]}, "f")


@pytest.mark.parametrize(
    ("hours", "spelling"), [(24, "series"), (24, "parameter"), (250, "series"), (250, "parameter")]
)
def test_one_step_an_hour_is_exact(hours, spelling):
    values = prices(hours)
    solution = battery(values, spelling).solve("casadi", steps=hours, scheme="rk4")
    assert solution.cost == pytest.approx(best_bill(values), rel=1e-6)
    assert solution.check.ok and solution.check.cost == pytest.approx(solution.cost, rel=1e-9)
    assert solution["price"][:hours] == pytest.approx(values)


@pytest.mark.parametrize("hours", [24, 250])
def test_new_values(hours):
    m, later = battery(prices(hours), discrete=True), prices(hours, 1)
    problem = m.compile()
    assert m.solve("casadi", parameters={m["price"]: later}).cost == pytest.approx(best_bill(later), rel=1e-6)
    assert m.compile() is problem and compiled(m, {"price": later}) is compiled(m, {"price": later})
    assert m.solve("casadi").cost == pytest.approx(best_bill(prices(hours)), rel=1e-6)
    with pytest.raises(oc.ModelError, match="index 3"):
        compiled(battery(prices(250)), {"price": np.ma.masked_equal(np.arange(250), 3)})


def test_the_inline_form_has_all_data_in_p():
    problem = build(battery(prices(250), "parameter"), inline=True)
    assert problem.p.numel() == 250 and not problem.data


def test_pandas_and_dates():
    stamps = pd.date_range("2024-03-01", periods=6, freq="30min", tz="Europe/Oslo")
    frame = pd.DataFrame({"a": np.arange(6.0), "b": 10 - np.arange(6.0)}, index=stamps)
    m = oc.Model("dated", horizon=3)
    data, x, u = m.series("data", frame, unit="h"), m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == data[0] + u)
    m.minimize(oc.integral((u - data[1]) ** 2))
    table = pickle.loads(pickle.dumps(m)).solve("casadi", steps=6, scheme="rk4").to_dataframe()
    assert list(table) == ["x", "u", "data[0]", "data[1]"] and table.index.name == "t"
    assert table["x"].iloc[-1] == pytest.approx(30) and table["u"].iloc[:6].to_numpy() == pytest.approx(
        frame.b.to_numpy()
    )
    assert "data" in m.latex() and "data" in str(m.optimality_conditions())
    with pytest.raises(oc.ModelError, match="unit="):
        m.series("again", frame)
    assert m.series("written", frame.a.set_axis(stamps.astype(str)), unit="min").shape == ()
    assert m._declarations["written"].series.times.tolist() == [0, 30, 60, 90, 120, 150]
    frame.loc[stamps[2], "a"] = None
    with pytest.raises(oc.ModelError, match=r"row 2 .*2024-03-01 01:00"):
        m.series("again", frame.a, unit="h")


def test_a_series_from_a_file(tmp_path):
    (path := tmp_path / "day.csv").write_text(
        "stamp,price,load\n2024-01-01 00:00,4,1\n2024-01-01 02:00,6,2\n"
    )
    problem = driven(lambda m: m.series("price", path, unit="h", column="price"), 4)
    assert signal_at(problem, [0, 1.9, 2, 4]).tolist() == [4, 4, 6, 6]
    path.write_text("t;price\n0;1,250\n1;2,500\n")
    assert signal_at(driven(lambda m: m.series("price", path, decimal=","), 2), [0, 1]).tolist() == [
        1.25,
        2.5,
    ]


def test_pandas_operands():
    m = oc.Model("m", horizon=1)
    x, frame = m.state("x", initial=[1, 2]), pd.DataFrame([[1.0, 2], [3, 4]], columns=["a", "b"])
    m.dynamics(x.dot == 0 * x)
    m.minimize(oc.sum(x.final))
    solution = m.solve("casadi", steps=1)
    for expr, value in (
        (frame.a * x, [1, 6]),
        (x - frame.b, [-1, -2]),
        (frame @ x + 0 * x, [5, 11]),
        (x @ frame, [7, 10]),
    ):
        assert solution[expr.final] == pytest.approx(value)
    assert (frame.a <= x).shape == (2,)


@pytest.mark.parametrize("rows", [4, 400])
def test_numpy_keys_with_the_time(rows):
    data, at = np.random.default_rng(0).normal(size=(rows, 3)), np.arange(rows)
    for pick, expected in (
        (lambda m: m.parameter("d", data)[m.t, 1], data[:, 1]),
        (lambda m: m.parameter("d", data.T)[:, m.t][2], data[:, 2]),
        (lambda m: m.parameter("d", data.T)[..., m.t][0], data[:, 0]),
        (lambda m: m.parameter("d", data)[m.t, m.t % 3], data[at, at % 3]),
        (lambda m: (m.parameter("k", 2) * m.parameter("d", data[:, 0]))[m.t], 2 * data[:, 0]),
        (lambda m: m.series("d", data)[2], data[:, 2]),
    ):
        assert signal_at(driven(pick, rows), at) == pytest.approx(expected)


def day():
    m = oc.Model("day", stages=24)
    return m, m.state("x", initial=0), m.control("c", bounds=(0, 1))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda m, x, c: np.arange(24.0)[m.t], "m.series"),
        (lambda m, x, c: pd.Series(np.arange(24.0))[m.t], "m.series"),
        (lambda m, x, c: pd.DataFrame({"price": np.ones(24)}) @ c, "m.series"),
        (lambda m, x, c: list(range(24))[m.t], "m.series"),
        (lambda m, x, c: m.dynamics(x.at(1) == x.at(0) + c.at(0)), r"x\.next"),
        (lambda m, x, c: setattr(m, "horizon", 5), "cannot be assigned"),
        (lambda m, x, c: setattr(m, "discount", 1), "cannot be assigned"),
        (lambda m, x, c: m.parameter("p", np.ma.masked_equal([1, 2, 3], 2)), "masked at index 1"),
        (lambda m, x, c: m.series("p", [1, math.nan]), "row 1"),
        (lambda m, x, c: m.series("p", [1, 2, 3], [0, 2, 1]), "not sorted"),
        (lambda m, x, c: m.series("p", [1, 2, 3], [0, 1]), "one time for each row"),
        (lambda m, x, c: m.series("p", [1, 2], kind="steps"), "Did you mean 'step'"),
        (lambda m, x, c: m.series("p", 3), "m.parameter"),
        (lambda m, x, c: oc.table(np.array(["2024", "2025"], "datetime64[D]"), [1, 2]), "unit="),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises(oc.ModelError, match=message) as caught:
        mistake(*day())
    assert caught.value.source.file == __file__


def test_an_array_with_a_value_for_each_stage_warns():
    m, _, c = day()
    with pytest.warns(UserWarning, match="m.series"):
        assert (c >= np.ones(24)).shape == (24,)
    with pytest.warns(UserWarning, match="m.series"):
        assert day()[0].control("capped", bounds=(0, np.ones(24))).shape == (24,)
    with pytest.warns(UserWarning, match="m.series"), pytest.raises(oc.ModelError, match=r"m\.series"):
        m.minimize(oc.sum_over_time(pd.Series(np.arange(24.0)) * c))


def test_reading_past_the_end():
    def model(read, stages):
        m = oc.Model("short", stages=stages)
        x = m.state("x", initial=0)
        m.dynamics(x.next == x + read(m))
        m.minimize(x.final)
        return m

    with pytest.warns(UserWarning, match="only 24 rows"):
        assert model(lambda m: m.parameter("p", np.arange(24))[m.t], 48).solve(
            "casadi"
        ).cost == pytest.approx(276 + 24 * 23)
    with pytest.raises(oc.ModelError, match=r"'p' is read at a time past its end \(24 > 24\)"):
        model(lambda m: m.series("p", np.arange(24)), 25).compile()
    with pytest.raises(oc.ModelError, match=r"starts after .*-2"):
        model(lambda m: m.series("p", np.arange(24)).delay(2), 24).compile()
    with warnings.catch_warnings(action="error"):
        model(
            lambda m: m.parameter("p", np.arange(24))[m.t] + m.series("s", np.arange(24), kind="linear"), 24
        ).compile()


def test_a_fit_to_measurements_at_many_times():
    times = np.linspace(0.1, 2, 20)
    m = oc.Model("decay", horizon=2)
    x, rate = m.state("x", initial=1), m.variable("rate", guess=1)
    m.dynamics(x.dot == -rate * x)
    m.minimize(oc.sum((x.at(times) - np.exp(-0.7 * times)) ** 2))
    solution = m.solve("casadi")
    assert solution[rate] == pytest.approx(0.7, abs=1e-5)
    assert solution[oc.vector(x, 2 * x).at([0, 1])] == pytest.approx(
        np.outer([1, math.exp(-0.7)], [1, 2]), abs=1e-5
    )


@pytest.mark.parametrize(
    ("signal", "horizon", "expected"),
    [
        (lambda m: m.series("s", prices(24)), 24, np.arange(1, 24)),
        (lambda m: m.series("s", prices(5000)), 5000, np.arange(1, 5000)),
        (lambda m: m.parameter("s", prices(300))[m.t * 4], 75, np.arange(1, 300) / 4),
        (lambda m: m.series("s", prices(300), np.arange(300) ** 1.1), 299**1.1, np.arange(1, 299) ** 1.1),
        (lambda m: m.series("s", prices(300), kind="linear"), 299, np.arange(1, 299)),
        (lambda m: m.series("s", prices(30), kind="linear"), 29, np.arange(1, 29)),
        (lambda m: m.series("s", prices(300), kind="cubic"), 299, []),
        (lambda m: m.series("s", [1, 2, 3], outside="periodic"), 9, np.arange(1, 9)),
        (lambda m: oc.where((m.t > 0.3) & (m.t < 0.30001), 1, 0), 1, [0.3, 0.30001]),
        (lambda m: oc.where(m.t % 24 < 6, 1, 2), 50, [6, 24, 30, 48]),
        (lambda m: abs(oc.sin(m.t)), 7, [math.pi, 2 * math.pi]),
        (lambda m: oc.maximum(m.t**2, m.parameter("a", 2)), 3, [2**0.5]),
        (lambda m: oc.sin(m.t), 7, []),
    ],
)
def test_breakpoints(signal, horizon, expected):
    problem = driven(signal, horizon)
    (found,) = breakpoints(problem, problem.defaults)
    np.testing.assert_allclose(found * horizon, expected, atol=1e-8 * horizon)
    assert np.isin(found, default_mesh(problem, 10, problem.defaults).fractions[0]).all()


def test_aligned_steps():
    for signal, horizon, expected in (
        (lambda m: m.series("s", prices(24)), 24, 120),
        (lambda m: m.series("s", prices(8760)), 8760, 8760),
        (lambda m: oc.where(m.t < 3, 1, 0), 7, 105),
        (lambda m: oc.sin(m.t), 7, 100),
    ):
        problem = driven(signal, horizon)
        assert aligned_steps(problem, 100, problem.defaults) == expected
    assert np.array_equal(
        default_mesh(problem, 100, problem.defaults).fractions[0], uniform_mesh(problem, 100).fractions[0]
    )


@pytest.mark.parametrize(
    ("signal", "area"),
    [
        (lambda m: oc.exp(-(((m.t - 0.3737) / 5e-4) ** 2)) / (5e-4 * math.sqrt(math.pi)), 1),
        (lambda m: 100 * m.t + oc.exp(-1e10 * (m.t * m.t - m.t + 0.25)) * 1e5 / math.sqrt(math.pi), 51),
        (lambda m: 1e-5 / ((m.t - 0.61) ** 2 + 1e-10), math.atan(0.39e5) + math.atan(0.61e5)),
        (lambda m: 5e3 * (oc.tanh((m.t - 0.2) * 1e5) - oc.tanh((m.t - 0.2001) * 1e5)), 1),
        (lambda m: oc.cos(2 * math.pi * 400 * m.t) + 1, 1),
        (lambda m: oc.where(abs(m.t - 0.777777) < 5e-7, 1e6, 0), 1),
        (lambda m: oc.table([0, 0.41, 0.41001, 0.41002, 1], [0, 0, 1e5, 0, 0], "linear")(m.t), 1),
    ],
)
def test_the_default_mesh_and_the_referee_see_narrow_features(signal, area):
    problem, none = driven(signal), np.zeros(0)

    def path(mesh):
        times = mesh.times(problem, none, none)
        return roll_out(problem, times, np.zeros(1), [np.zeros((len(times[0]) - 1, 1))], none, none, "rk4")

    mesh = default_mesh(problem, 20, none)
    assert path(mesh).arcs[0].x[-1, 0] == pytest.approx(area, abs=3e-3) and mesh.steps < 3000
    check = referee(problem, path(uniform_mesh(problem, 5)), none, 1e-6)
    assert check.cost == pytest.approx(area, abs=1e-5) and not check.ok


@pytest.mark.parametrize("product", [False, True])
def test_a_limit_on_a_state_holds_on_both_sides_of_a_jump(product):
    m = oc.Model("cap", horizon=3)
    cap, x, u = m.series("cap", [1, 0.5, 4]), m.state("x", initial=0), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u)
    m.subject_to(x / cap <= 1 if product else x <= cap, u <= oc.where(m.t <= 2, 1, 0.75))
    m.maximize(x.final)
    solution = m.solve("casadi", steps=3, scheme="rk4")
    assert solution.cost == pytest.approx(1.25) and solution.check.ok


def test_the_replay_samples_a_limit_inside_a_narrow_window():
    m = oc.Model("needle", horizon=1)
    x = m.state("x", initial=0)
    m.dynamics(x.dot == 1)
    m.subject_to(x <= oc.where(abs(m.t - 0.77777) < 1e-6, 0.5, 2))
    m.minimize(x.final)
    none, times = np.zeros(0), np.linspace(0, 1, 4)
    arc = Arc(times, times[:, None], np.zeros((4, 0)))
    ((_, samples),) = plant(m.compile(), 0).run(
        arc, -1, np.zeros(1), np.ones(1), none, none, 10, sample_stops=True
    )
    t, state = samples.reshape(-1, 2).T
    assert (np.abs(t - 0.77777) < 1e-6).any() and state == pytest.approx(t, abs=1e-7)


def test_ends_and_rates_that_are_read_from_a_series():
    m = oc.Model("follow", horizon=2)
    level = m.series("level", [1, 2, 4], kind="linear")
    x, u = m.state("x", initial=level, final=2 * level), m.control("u")
    m.dynamics(x.dot == level.dot + u)
    m.minimize(oc.integral(u**2))
    solution = m.solve("casadi", steps=2, scheme="rk4")
    assert solution.cost == pytest.approx(8) and solution.check.ok


def test_a_loaded_solution_reads_the_data_that_it_was_solved_with(tmp_path):
    m, later = battery(prices(250), discrete=True), prices(250, 1)
    m.solve("casadi", parameters={"price": later}).save(tmp_path / "year.ocdsl")
    assert oc.load(tmp_path / "year.ocdsl")[2 * m["price"]][:-1] == pytest.approx(2 * later)
