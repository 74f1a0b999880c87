"""Bad input, limits, saved laws and plots."""

import math
from functools import cache

import numpy as np
import pytest

import ocdsl as oc
from ocdsl.backends.hjb import HjbBackend

SQUARE = {"domain": {"x": (-1, 1)}, "grid": 21}


@cache
def solved(name):
    options = {"eikonal": SQUARE, "zermelo": {"grid": 41, "steps": 6}, "minimum_time": {"grid": 41}}
    return oc.models.load(name).solve("hjb", **options.get(name, {"grid": 11}))


def test_a_grid_too_large_for_memory_is_refused_with_its_size():
    with pytest.raises(oc.UnsupportedError, match=r"(?s)125,000,000,000 nodes needs [\d,.]+ GB.*casadi"):
        oc.models.load("car").solve("hjb", grid=5000)
    with pytest.raises(oc.UnsupportedError, match="GB"):
        oc.models.load("steering").solve("hjb", grid=3001, steps=1_000_000)
    with pytest.raises(oc.UnsupportedError, match="1000 states"):
        oc.models.load("heat").solve("hjb")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"domain": {"xx": (0, 1)}}, "Did you mean 'x'"),
        ({"domain": {"x": (1, 0)}}, "lo below hi"),
        ({"domain": {"x": (0, math.nan)}}, "must be finite"),
        ({"domain": {"x": 3}}, "must be a pair"),
        ({"domain": [(0, 1)]}, "must be a dict"),
        ({"grid": 2}, "from 4 up"),
        ({"grid": 20.5}, "whole numbers"),
        ({"grid": (9, 9, 9)}, "3 entries for 2 states"),
        ({"periodic": ["u"]}, "Unknown state 'u'"),
        ({"order": 2}, "order must be 1"),
        ({"dt": 0}, "positive number"),
        ({"threads": 0}, "threads must be"),
        ({"minimizer": "newton"}, "Did you mean 'sphere_newton'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(oc.ModelError, match=message):
        oc.models.load("eikonal").solve("hjb", **options)


@pytest.mark.parametrize(
    ("time", "change", "reason"),
    [
        (
            {"horizon": 1.0},
            lambda m, x, u: m.subject_to(oc.integral(u**2) <= 1, name="fuel"),
            "fuel bounds an",
        ),
        ({"horizon": 1.0}, lambda m, x, u: m.subject_to(x.at(0.5) <= x.final), "links two instants"),
        ({"horizon": 1.0}, lambda m, x, u: m.subject_to(x + u == 0), "equality at all times"),
        ({"horizon": 1.0}, lambda m, x, u: m.state("y", initial=None), "'y' has neither a start nor bounds"),
        (
            {"horizon": math.inf, "discount": 1.0},
            lambda m, x, u: m.subject_to(x <= 2 + m.t),
            "depends on time",
        ),
    ],
)
def test_refusals_give_the_reason(time, change, reason):
    m = oc.Model("refused", **time)
    x, u = m.state("x", initial=1), m.control("u", bounds=(-1, 1))
    added = change(m, x, u)
    m.dynamics(x.dot == u, *([added.dot == x] if "'y'" in reason else []))
    m.minimize(oc.integral(u**2))
    with pytest.raises(oc.UnsupportedError, match=reason):
        m.solve("hjb", pure=True)


def test_nothing_outside_the_domain_is_extrapolated():
    outside = oc.models.load("eikonal", start=(2, 0)).solve("hjb", **SQUARE)
    assert outside.status == "failed" and "start is outside the domain: x[0] = 2" in outside.message
    m = oc.models.load("steering")
    first, second = m.compile().states.labels
    leaving = m.solve("hjb", domain={first: (0.9, 2), second: (-1, 1)}, grid=21)
    assert leaving.status == "failed" and f"reaches {first} = " in leaving.message
    for ask in (solved("eikonal").value, solved("eikonal").policy):
        with pytest.raises(oc.ModelError, match=r"x\[1\] = 1.5, outside \[-1, 1\]"):
            ask([[0, 0], [0, 1.5]])
    with pytest.raises(oc.ModelError, match="from t = 0 to 1"):
        solved("zermelo").policy([0, 0], t=2.0)


def test_a_default_domain_grows_but_a_given_one_is_reported():
    m = oc.Model("far goal", horizon=math.inf, discount=0.1)
    x, u = m.state("x", initial=1), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral((x - 6) ** 2 + u**2))
    assert m.solve("hjb")["x"][-1] == pytest.approx(6, abs=0.02)
    cramped = m.solve("hjb", domain={x: (0, 3)})
    assert cramped.status != "optimal" and "domain" in cramped.message


@pytest.mark.parametrize("name", ["steering", "car"])
def test_a_time_limit_leaves_a_coarse_answer_that_says_so(name):
    solution = oc.models.load(name).solve("hjb", time_limit=1e-6)
    assert solution.status != "optimal" and solution.stats["nodes"] < 2000
    assert "time limit" in solution.message


@pytest.mark.parametrize("name", ["eikonal", "zermelo", "minimum_time"])
def test_a_law_survives_saving(name, tmp_path):
    solution = solved(name)
    solution.save(tmp_path / "law.npz")
    loaded = oc.load(tmp_path / "law.npz")
    x = np.random.default_rng(0).uniform(*solution.stats["domain"].T, (300, 2))
    np.testing.assert_array_equal(loaded.value(x, 0.3), solution.value(x, 0.3))
    np.testing.assert_array_equal(loaded.policy(x, 0.3), solution.policy(x, 0.3))


@pytest.mark.parametrize("name", ["zermelo", "minimum_time"])
def test_any_array_that_is_cut_short_or_missing_is_refused(name):
    arrays = solved(name).candidate.feedback.to_arrays()
    damages = [
        {"grid.shape": arrays["grid.shape"] + 1},
        {"ordinary.step.sizes": arrays["ordinary.step.sizes"] + 9},
    ]
    sized = [
        key for key, array in arrays.items() if array.ndim and key != "labels" and ".constants" not in key
    ]
    damages += [{key: arrays[key][..., :-1]} for key in sized if not key.endswith(".code")]
    for damaged in [arrays | damage for damage in damages] + [{}]:
        with pytest.raises(ValueError):
            HjbBackend().load_feedback(damaged)


def test_plots_have_a_panel_for_the_value_and_each_control_in_each_slice():
    def titles(figure):
        return [panel.get_title() for panel in figure.axes if panel.get_title()]

    run = oc.simulate(
        oc.models.load("eikonal"), solved("eikonal").policy, initial=[-0.5, 0.9], duration=2, steps=20
    )
    figure = solved("eikonal").plot("value", trajectories=[run])
    assert titles(figure) == ["value", "u[0]", "u[1]"]
    np.testing.assert_array_equal(figure.axes[0].lines[-1].get_xydata(), run["x"])
    sliced = solved("car").plot("value", axes=("x", "heading"), at={"y": [0, 1]})
    assert titles(sliced)[::3] == ["value, y = 0", "value, y = 1"]
    curve = solved("eikonal").plot("value", axes="x[1]", at={"x[0]": 0}).axes[0].lines[0]
    np.testing.assert_allclose(curve.get_ydata(), 0.65887234 * curve.get_xdata() ** 2, atol=2e-3)
    with pytest.raises(oc.ModelError, match="Did you mean 'heading'"):
        solved("car").plot("value", at={"haeding": 0})
