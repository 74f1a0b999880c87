import csv
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ocdsl as oc
from ocdsl.results.reporting.benchmark import Benchmark
from ocdsl.results.reporting.comparison import Comparison

ENTRIES = {
    "low": {"backend": "constant", "level": 0.0},
    "=<b>high</b>/..": {"backend": "constant", "level": 1.0},
}
LOW, HIGH = ENTRIES


def hold(level, horizon=1.0):
    """A constant control c costs 1 + (c - level)^2."""
    m = oc.Model("hold", horizon=horizon)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == u)
    m.minimize(1 + oc.integral((u - level) ** 2))
    return m


def run(models, entries=ENTRIES, **options):
    with ThreadPoolExecutor(1) as pool:
        return oc.benchmark(models, entries, executor=pool, steps=2, **options)


def test_the_profiles_of_known_times_and_costs(outside):
    seconds = {0: (1, 9), 0.5: (8, 2), 0.499: (3, 6), 1: (1, 5)}
    comparisons = {"refused": Comparison("refused", {}, {LOW: ["no"], HIGH: ["no"]}, None)}
    for level, times in seconds.items():
        solutions = {
            LOW: hold(level).solve("constant", steps=2),
            HIGH: hold(level).solve("constant", steps=2, level=1),
        }
        for solution, time in zip(solutions.values(), times, strict=True):
            solution.stats |= {"seconds": time + 100, "compile_seconds": 100}
        comparisons[str(level)] = Comparison(str(level), solutions, {}, None)
    result = Benchmark(comparisons, list(ENTRIES))
    assert [(s.accepted, s.solved, s.fastest) for s in result.summary] == [(4, 3, 2)] * 2
    times, gaps = result.plot().axes

    def shares(axes, at):
        return [line.get_ydata()[np.searchsorted(line.get_xdata(), at, "right") - 1] for line in axes.lines]

    assert [shares(times, at) for at in (1, 2.1, 4.1)] == [[0.4, 0.4], [0.4, 0.6], [0.6, 0.6]]
    assert [shares(gaps, at) for at in (1e-6, 0.01, 1.1)] == [[0.6, 0.4], [0.6, 0.6], [0.8, 0.8]]


def test_a_second_run_solves_only_what_is_missing_and_refuses_other_results(outside, tmp_path):
    models = [hold(0), hold(1), hold(1, oc.free(1))]
    first = run(models, out=tmp_path)
    assert list(first.comparisons) == ["hold", "hold (2)", "hold (3)"]
    files = sorted(tmp_path.iterdir())
    stamps = [file.stat().st_mtime_ns for file in files]
    files[2].unlink()
    again = run(models, out=tmp_path)
    assert [file.stat().st_mtime_ns != stamp for file, stamp in zip(files, stamps, strict=True)] == [
        0,
        0,
        1,
        0,
    ]
    rows = list(csv.DictReader(again.to_csv().splitlines()))
    assert [(row["backend"], row["gap"] and float(row["gap"])) for row in rows] == [
        (LOW, 0),
        (f"'{HIGH}", pytest.approx(1)),
        (f"'{HIGH}", 0),
        (LOW, pytest.approx(1)),
        (LOW, ""),
        (f"'{HIGH}", ""),
    ]
    for text in (again.to_html(), again.to_markdown(), again._repr_html_()):
        assert "<b>high" not in text and "Not independent" in text
    for changed, options in (([hold(0.1)], {}), (models, {"time_limit": 5})):
        with pytest.raises(oc.Error, match="new folder"):
            run(changed, out=tmp_path, **options)


def test_an_executor_that_takes_no_more_loses_nothing(outside, tmp_path):
    run([hold(0)], out=tmp_path)
    (closed := ThreadPoolExecutor(1)).shutdown()
    kept, lost = oc.benchmark(
        [hold(0), hold(1)], ENTRIES, executor=closed, steps=2, out=tmp_path
    ).comparisons.values()
    assert kept.best.cost == 1 and lost.best is None and "shut down" in lost.solutions[LOW].message
    assert len(list(tmp_path.iterdir())) == 2


def test_continuous_and_discrete_models_from_the_command_line(cli, tmp_path):
    flags = ["--steps", 10, "--scheme", "heun", "--json", "--out", "out", "--html", "out/page.html"]
    done = cli("benchmark", "steering", "allocation", "--backend", "casadi", *flags)
    assert done.returncode == 0 and done.stderr == ""
    found = json.loads(done.stdout)
    assert found["summary"][0]["solved"] == 2 and (tmp_path / "out/summary.csv").exists()
    assert found["models"][0]["results"][0]["cost"] == pytest.approx(0.6890166)
    assert "time over the fastest" in (tmp_path / "out/page.html").read_text("utf-8")


@pytest.mark.parametrize(("models", "message"), [([], "empty"), ([3], "not 3"), (["steerin"], "'steering'")])
def test_bad_models_are_refused_before_any_work(models, message):
    with pytest.raises(oc.Error, match=message):
        oc.benchmark(models)
