import csv
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

import ocdsl as oc
from ocdsl.results.reporting.comparison import Comparison


def test_every_backend_solves_steering_from_the_command_line(cli, tmp_path):
    done = cli(
        "compare", "steering", "--json", "--html", "page.html", "--plot", "plot.png", "--out", "table.md"
    )
    assert done.returncode == 0 and done.stderr == ""
    results = json.loads(done.stdout)["results"]
    assert {row["backend"] for row in results} == {
        "casadi",
        "pyomo",
        "splitting",
        "planning",
        "hjb",
        "nomad",
        "wasp",
        "scip",
    }
    assert all(row["ok"] and abs(row["referee_cost"] - 0.687630) < 1e-3 for row in results)
    assert all(row["algorithm"] and row["steps"] and 0 <= row["gap"] < 2e-3 for row in results)
    assert sorted(results, key=lambda row: row["referee_cost"]) == results
    assert {file.name for file in tmp_path.iterdir()} == {"page.html", "plot.png", "table.md"}


@pytest.mark.parametrize(("fault", "message"), [("die", "process died"), ("hang", "time limit")])
def test_a_crash_does_not_stop_the_rest(outside, monkeypatch, capsys, fault, message):
    if fault == "hang":
        patience = iter([4.0, None])
        monkeypatch.setattr("ocdsl.running.compare.patience", lambda options: next(patience))
    m = oc.models.load("steering")
    result = oc.compare(m, ["unruly", "constant", "broken"], fault=fault)
    assert list(result.solutions) == ["constant", "unruly"] and result.best[m["x"][0].final] == 1
    assert not result.solutions["unruly"].success and message in capsys.readouterr().out
    assert "could not be loaded" in result.refusals["broken"]


def test_a_result_that_breaks_a_constraint_does_not_win_by_it(outside):
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=0), m.control("u", bounds=(0, 1))
    m.dynamics(x.dot == u)
    m.subject_to(abs(x - 0.5) >= 0.01)
    m.maximize(x.final)
    cheat, honest = (m.solve("constant", steps=5, level=level) for level in (1, 0.4))
    assert Comparison("post", {"cheat": cheat, "honest": honest}, {}, m).best is honest


@pytest.mark.parametrize(("rival", "winner"), [(0.5, "grazing"), (0.8999, "strict")])
def test_a_miss_that_the_referee_passes_loses_only_to_a_close_rival(outside, rival, winner):
    """Two Heun steps put the end 2e-5 too low, so the limit is met on the mesh and grazed in the replay."""
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=0), m.control("u", bounds=(0, 1))
    m.dynamics(x.dot == u + 5e-4 * m.t * (1 - m.t))
    m.subject_to(x.final <= 0.9)
    m.maximize(x.final)
    results = {
        "grazing": m.solve("casadi", steps=2, scheme="heun"),
        "strict": m.solve("constant", steps=2, level=rival),
    }
    assert results["grazing"].check.violation == pytest.approx(5e-4 / 24, rel=0.01)
    assert Comparison("graze", results, {}, m).best is results[winner]


def test_the_same_discrete_problem_on_an_executor_and_its_exports(outside):
    with ThreadPoolExecutor(2) as pool:
        names = ["casadi", "pyomo", "splitting", "unruly"]
        m = oc.models.load("double_integrator")
        result = oc.compare(m, names, executor=pool, steps=100, scheme="euler", fault="raise")
    rows = list(csv.DictReader(result.to_csv().splitlines()))
    assert [float(row["cost"]) for row in rows[:3]] == pytest.approx([2.4798386] * 3, abs=1e-6)
    assert (
        "ZeroDivisionError" in rows[3]["message"]
        and json.loads(result.to_json())["results"][3]["cost"] is None
    )
    assert all("2.47983" in text for text in (result.to_markdown(), result.to_latex(), result._repr_html_()))


def test_labelled_entries_have_their_own_options_and_their_gaps(outside):
    """Under a constant control a, steering ends at (1 - a/2, a)."""
    entries = {"idle": "constant", "best": {"backend": "constant", "level": 0.4, "steps": 4}, "casadi": {}}
    entries["again"] = {"backend": "pyomo", "time_limit": 100}
    with ThreadPoolExecutor(1) as pool:
        result = oc.compare(oc.models.load("steering"), entries, executor=pool, steps=10, scheme="heun")
    rows = {row["backend"]: row for row in json.loads(result.to_json())["results"]}
    assert [rows[label]["gap"] for label in ("idle", "best")] == pytest.approx(
        [1 / 0.6890166 - 1, 0.8**0.5 / 0.6890166 - 1], rel=1e-5
    )
    assert [(rows[label]["steps"], rows[label]["scheme"]) for label in ("idle", "best")] == [
        (10, "heun"),
        (4, "heun"),
    ]
    assert rows["idle"]["algorithm"] == rows["idle"]["trace"][0]["algorithm"] == "constant"
    assert {label: row["not_independent_of"] for label, row in rows.items()} == {
        "idle": "best",
        "best": "idle",
        "casadi": "again",
        "again": "casadi",
    }
    for text in (
        repr(result),
        result.to_markdown(),
        result.to_latex(),
        result._repr_html_(),
        result.to_html(),
    ):
        assert (
            "Not independent: best and idle each ran constant" in text and "4 heun" in text and "0.45" in text
        )
    panel = result.plot().axes[-1]
    assert panel.get_yscale() == "log" and panel.lines[-1].get_ydata()[-1] == rows["idle"]["gap"]


def test_the_gap_of_a_maximum_is_positive_too(outside):
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=-3), m.control("u", bounds=(0, 1))
    m.dynamics(x.dot == u)
    m.maximize(x.final)
    results = {str(level): m.solve("constant", steps=2, level=level) for level in (0, 1)}
    assert [row.gap for row in Comparison("climb", results, {}, m).rows] == pytest.approx([0, 0.5])


@pytest.mark.parametrize("unit", [1e-12, 1, 1e9])
def test_the_gap_to_an_optimum_of_zero_is_the_same_in_any_unit(outside, unit):
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=0), m.control("u", bounds=(0, 2))
    m.dynamics(x.dot == u)
    m.minimize(unit * (x.final - 1) ** 2)
    results = {str(level): m.solve("constant", steps=2, level=level) for level in (1, 1 + 1e-6, 1.01)}
    exact, close, poor = (row.gap for row in Comparison("aim", results, {}, m).rows)
    assert exact == 0 and 0 < close < 1e-4 and poor > 1


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"a": {"backend": "casadi", "budget": 3}, "b": "planning"}, "Unknown option 'budget'"),
        ({"a": {"steps": 3}}, "Unknown backend 'a'"),
        ({"a": {"backend": "casadi", "parameters": {"start": (2, 0)}}}, "sweep"),
        ({"a": {"backend": "casadi", "time_limit": -1}}, "time_limit"),
        ([{"backend": "casadi"}], "labelled entries"),
        ({}, "empty"),
    ],
)
def test_a_bad_entry_is_refused_before_any_work(entries, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.compare(oc.models.load("steering"), entries)


def test_an_unknown_option_is_refused_before_any_work():
    with pytest.raises(oc.ModelError, match="Did you mean 'budget'"):
        oc.compare(oc.models.load("steering"), budgte=3)
