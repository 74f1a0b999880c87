"""Each mistake gets a ModelError with the user's line and the way out."""

import math
import re

import numpy as np
import pytest

import ocdsl as oc

WHOLE = "m.dynamics(x.dot == u); m.minimize(oc.integral(u**2)); "
MISTAKES = [
    ("1 if x > 0 else 2", "oc.where"),
    ("(x > 0) and (x < 1)", "& and |"),
    ("max(x, 0)", "oc.maximum"),
    ("m.subject_to(0 <= x <= 1)", "two constraints"),
    ("math.sin(x)", "oc.sin"),
    ("np.array([x, u], dtype=float)", "oc.vector"),
    ("[1, 2][m.t]", "m.parameter"),
    ("np.interp(x, [0, 1], [0, 1])", "oc.table"),
    ("x.dot(u)", "x @ y"),
    ("m.state('y'); " + WHOLE + "m.compile()", "'y' has no dynamics"),
    (WHOLE + "m.dynamics(x.dot == 2); m.compile()", "two equations"),
    ("m.dynamics(x.dot.dot == u); m.compile()", "second order"),
    ("m.dynamics(x.next == u); m.compile()", "stages=N"),
    ("m.dynamics(x.dot <= u)", "not an equation"),
    (WHOLE + "m.dynamics(x == u); m.compile()", "subject_to"),
    (WHOLE + "m.algebraic('z'); m.dynamics(x == 1); m.compile()", "higher index"),
    ("n = oc.Model(horizon=1); n.dynamics(n.state('x').dot == 1); n.compile()", "no cost"),
    ("m.control('x')", "used twice"),
    ("x + oc.Model('other', horizon=1).state('y')", "another model"),
    ("m.subject_to(oc.Model('other', horizon=1).state('y') <= 1)", "another model"),
    ("m.state('y', size=2) + np.ones(3)", "shapes do not match"),
    ("np.ones((2, 3)) @ m.state('y', size=2)", "do not match"),
    ("m.dynamics(x.dot == np.ones(2))", "shapes do not match"),
    ("m.state('y', size=2, initial=[1, 2, 3])", "shape"),
    ("m.state('y', size=2)[2]", "no entry"),
    ("m.control('v', bounds=(1, 0))", "crossed"),
    ("m.control('v', bounds=(math.nan, 0))", "NaN"),
    ("m.control('v', bounds=[(0, 1), (0, 2)])", "[lower, lower]"),
    ("m.control('v', bounds=1)", "pair"),
    ("m.control('v', values=[])", "one or more"),
    ("m.state('y', initial=2, bounds=(0, 1))", "outside its bounds"),
    ("m.state('y', initial=math.inf)", "outside its bounds"),
    (
        "m.control('v', bounds=(0, m.parameter('a', 1))); " + WHOLE + "m.solve(parameters={'a': -1})",
        "crossed",
    ),
    ("m.minimize(x.final + u**2)", "term u**2 varies in time"),
    ("m.minimize(m.state('y', size=2).final)", "oc.sum"),
    ("m.subject_to(x < 1)", "strict"),
    ("m.subject_to(1 <= 2)", "no variable"),
    (WHOLE + "m.subject_to(x.at(3) == 0); m.compile()", "outside the horizon"),
    ("oc.Model(horizon=0)", "positive"),
    ("oc.Model(horizon=math.inf)", "discount"),
    ("oc.Model(horizon=1, stages=2)", "not both"),
    ("oc.free(-1)", "positive"),
    ("m.state('y', size=10**9)", "100,000"),
    (WHOLE + "m.solve('casadii')", "Did you mean 'casadi'"),
    (WHOLE + "m.solve('casadi:colocation')", "Did you mean 'collocation'"),
    (WHOLE + "m.solve('casadi', scheme='rk5')", "Did you mean 'rk4'"),
    (WHOLE + "m.solve('casadi', stepz=3)", "Did you mean 'steps'"),
    (WHOLE + "m.solve(budgit=3)", "Did you mean 'budget'"),
    (WHOLE + "m.parameter('gain', 1); m.solve(parameters={'gian': 1})", "Did you mean 'gain'"),
    (WHOLE + "m.parameter('gain', 1); m.solve(parameters={'gain': math.nan})", "NaN"),
    (WHOLE + "m.solve(guess={'uu': 1})", "Did you mean 'u'"),
    (WHOLE + "m.solve(guess={u: math.nan})", "NaN"),
    (WHOLE + "m.solve(steps=10**12)", "10,000,000"),
    (WHOLE + "m.solve(steps=2.5)", "whole number"),
    (WHOLE + "m.solve(time_limit=-1)", "positive"),
    ("oc.models.load('steerng')", "Did you mean 'steering'"),
    ("oc.models.load('steering', strat=1)", "Did you mean 'start'"),
]


@pytest.mark.parametrize(("mistake", "advice"), MISTAKES)
def test_a_mistake_names_the_line_and_the_way_out(mistake, advice):
    m = oc.Model(horizon=1)
    names = {"m": m, "x": m.state("x", initial=0), "u": m.control("u"), "oc": oc, "np": np, "math": math}
    with pytest.raises(oc.ModelError, match=re.escape(advice)) as caught:
        exec(compile("\n\n" + mistake, "mine.py", "exec"), names)
    assert str(caught.value).startswith("mine.py, line 3: ")


@pytest.mark.parametrize(
    ("request_", "advice"),
    [
        ({"backend": "auto+casadi"}, "stands alone"),
        ({"backend": "splitting:dr", "method": "aac"}, "disagree"),
    ],
)
def test_a_backend_that_contradicts_itself_is_refused(request_, advice):
    with pytest.raises(oc.ModelError, match=advice):
        oc.models.load("steering").solve(**request_)


def test_a_refusal_gives_its_reasons_and_the_backends_that_can():
    with pytest.raises(oc.UnsupportedError, match="These backends can: casadi") as caught:
        oc.models.load("orbit_raising").solve("splitting", pure=True)
    assert caught.value.reasons and isinstance(caught.value, oc.Error)


def test_bounds_that_conflict_are_infeasible_and_named():
    m = oc.models.load("bryson_denham")
    m.subject_to(m["x"] >= 0.05, name="the floor")
    sol = m.solve()
    assert sol.status == "infeasible" and "the floor" in sol.message
    with pytest.raises(oc.Error, match="no trajectory"):
        sol["x"]


def test_an_expression_past_the_depth_limit_is_refused(monkeypatch):
    monkeypatch.setattr("ocdsl.language.expr.MAX_EXPRESSION_DEPTH", 50)
    x = oc.Model(horizon=1).state("x")
    with pytest.raises(oc.ModelError, match=r"oc\.sum"):
        sum([x] * 60)
