"""What each method takes and refuses, and the feedback laws that they leave."""

import math

import numpy as np
import pytest

import ocdsl as oc
from ocdsl.backends.wasp import WaspBackend


@pytest.mark.parametrize(
    ("name", "cost"),
    [
        ("bryson_denham", 4),
        ("brachistochrone", 0.312480130),
        ("orbit_raising", 1.5252777),
        ("minimum_time", 2),
    ],
)
def test_the_trajectory_method_solves_the_classics(name, cost):
    sol = oc.models.load(name).solve("wasp")
    assert sol.status == "optimal" and sol.cost == pytest.approx(cost, rel=2e-4)


def test_an_integral_constraint_gives_didos_arc():
    m = oc.Model("Dido", horizon=1.0)
    y, slope = m.state("y", initial=0, final=0), m.control("slope")
    m.dynamics(y.dot == slope)
    m.subject_to(oc.integral(oc.sqrt(1 + slope**2)) <= m.parameter("length", 1 / math.sin(1)))
    m.maximize(oc.integral(y))
    old = m.solve("wasp", steps=200)
    for sol, angle in ((old, 1.0), (old.perturb({"length": 1.02 / math.sin(1.02)}), 1.02)):
        area = (angle - math.sin(angle) * math.cos(angle)) / (2 * math.sin(angle)) ** 2
        assert sol.success and sol.cost == pytest.approx(area, rel=1e-4)


def test_instants_free_starts_and_static_unknowns_agree_with_ipopt():
    m = oc.Model("periodic", horizon=6.0)
    y, u, k = m.state("y"), m.control("u"), m.variable("k", bounds=(0, 2))
    m.dynamics(y.dot == -k * y + u + m.parameter("a", 1.0) * oc.sin(m.t))
    m.subject_to(y.final == y.initial, y.at(2.1) >= 0.5)
    m.minimize(oc.integral(y**2 + u**2) + k**2 + u.final**2)
    ours, theirs = (m.solve(name, steps=24, scheme="heun") for name in ("wasp", "casadi"))
    assert ours["u"] == pytest.approx(theirs["u"], abs=1e-6)
    assert ours.sensitivity("a") == pytest.approx(theirs.sensitivity("a"), rel=1e-6)


def test_dp_finds_the_better_of_two_valleys():
    m = oc.Model("valleys", stages=2)
    x, u = m.state("x", initial=0.3), m.control("u", bounds=(-1, 1))
    m.dynamics(x.next == x + u)
    m.minimize(oc.sum_over_time(0.01 * u**2) + ((x**2 - 1) ** 2 + 0.3 * x).final)
    ends = np.linspace(-1.7, 2.3, 400_001)
    costs = 0.005 * (ends - 0.3) ** 2 + (ends**2 - 1) ** 2 + 0.3 * ends
    assert m.solve("wasp:dp").cost == pytest.approx(costs.min(), abs=1e-7)


def test_dp_gives_feedback_without_a_start_and_keeps_the_states_in_bounds():
    m = oc.Model("tank", stages=4)
    x, u = m.state("x", bounds=(0, m.parameter("top", 3.0))), m.control("u", bounds=(-1, 1))
    m.dynamics(x.next == x + u)
    m.maximize(oc.sum_over_time(x - 0.1 * u**2) + x.final)
    old, levels = m.solve("wasp:dp"), np.linspace(0, 2.8, 15)
    for sol, top in ((old, 3), (old.perturb({"top": 2.8}), 2.8)):
        assert sol.success
        assert sol.policy(levels)[:, 0] == pytest.approx(np.minimum(1, top - levels), abs=1e-8)
    assert old.value([3.0]) == pytest.approx(15)
    with pytest.raises(oc.ModelError, match="x = 7, outside"):
        old.policy([7.0])
    with pytest.raises(oc.ModelError, match="from t = 0 to 4"):
        old.policy([1.0], t=9)


@pytest.mark.parametrize(
    ("name", "backend", "reason"),
    [
        ("fishing", "wasp", "finite set"),
        ("oscillator", "wasp", "jumps"),
        ("eikonal", "wasp", "infinite"),
        ("brachistochrone", "wasp:dp", "free final time"),
        ("double_integrator", "wasp:dp", "2 equalities"),
    ],
)
def test_refusals_give_their_reason(name, backend, reason):
    with pytest.raises(oc.UnsupportedError, match=reason):
        oc.models.load(name).solve(backend)


def test_a_grid_selects_dp_and_is_refused_when_too_large():
    assert oc.models.load("cruise").solve("wasp", grid=11).stats["method"] == "dp"
    with pytest.raises(oc.UnsupportedError, match="GB"):
        oc.models.load("steering").solve("wasp", grid=100_000)


@pytest.mark.parametrize("method", ["dp", "trajectory"])
def test_a_time_limit_is_no_success(method):
    sol = oc.models.load("allocation").solve("wasp", method=method, time_limit=1e-9)
    assert sol.status != "optimal" and "time limit" in sol.message


@pytest.mark.parametrize("method", ["dp", "trajectory"])
def test_feedback_survives_a_file_and_damage_is_refused(method, tmp_path):
    old, speeds = oc.models.load("cruise").solve("wasp", method=method), np.linspace(8, 14, 7)
    for sol in (old, old.perturb({"v_ref": 11.5, "a_max": 1.2})):
        sol.save(tmp_path / "cruise.ocdsl")
        loaded = oc.load(tmp_path / "cruise.ocdsl")
        for t in (0, 4, 5):
            assert np.array_equal(loaded.policy(speeds, t), sol.policy(speeds, t))
            assert np.array_equal(loaded.value(speeds, t), sol.value(speeds, t))
    arrays = old.candidate.feedback.to_arrays()
    for name in (name for name in arrays if not name.startswith("function") and name != "samples"):
        with pytest.raises(ValueError):
            WaspBackend().load_feedback(arrays | {name: arrays[name][:-1]})
