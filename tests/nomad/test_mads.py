"""What MADS itself achieves, alone and beside the plateau walk, and the record of it."""

import importlib.util

import numpy as np
import pytest

import ocdsl as oc
from ocdsl.backends.nomad.mads import search

MADS = "MADS with IPOPT on the segments"


def without_mads(monkeypatch):
    monkeypatch.setattr(search, "minimise", lambda *_, **__: True)


def test_the_pure_method_reaches_the_best_plateau_by_mads_alone(monkeypatch):
    """Any path with less than 20 whole units of stretch costs -90.25 or more."""

    def solve():
        return model.solve("nomad", pure=True, steps=120, scheme="rk4", quadrature="left", budget=40)

    model = oc.models.load("oscillator")
    sol = solve()
    assert sol.algorithm == MADS and sol.trace[0].iterations == sol.stats["evaluations"] == 40
    assert sol.status == "feasible" and sol.check.ok and max(sol.cost, sol.check.cost) < -99
    without_mads(monkeypatch)
    assert solve().cost > -90.25


def test_the_pure_method_starts_from_an_infeasible_path_and_cuts_at_knots():
    m = oc.Model("two stops", horizon=2.0)
    x, u = m.state("x", initial=0, final=1), m.control("u", bounds=(-5, 5))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2) - 7 * oc.floor(x.at(1.0)))
    sol = m.solve("nomad", pure=True, steps=10, budget=80)
    assert sol.stats["segments"] == 2 and sol["x"][-1] == pytest.approx(1, abs=1e-6)
    assert 4 + 1 - 14 <= sol.cost < 4 + 1 - 14 + 0.05
    m.subject_to(x.at(1.0) >= 7)
    assert m.solve("nomad", pure=True, steps=10, budget=8).status == "failed"


def test_mads_finds_the_plateau_that_the_walk_does_not(monkeypatch):
    """The optimum is that of a fine grid over the final position, with the least energy in closed form."""
    a, b = np.meshgrid(*[np.linspace(-2, 2, 2001)] * 2)
    fading = 1 + (np.sin(np.pi * a) ** 2 + np.sin(np.pi * b) ** 2) / 4
    best = (np.floor(np.sqrt(1 + a**2 + b**2) * fading / 2) + 0.0012 * ((a + 15) ** 2 + (b + 10) ** 2)).min()
    model = oc.models.load("reception")
    sol = model.solve()
    assert sol.cost == pytest.approx(best, abs=2e-4) and sol.check.ok
    first_path, _, walk, mads = sol.trace[:4]
    assert "first path" in first_path.algorithm and (walk.algorithm, mads.algorithm) == (
        "IPOPT plateau walk",
        MADS,
    )
    assert walk.cost > 1 + mads.cost
    without_mads(monkeypatch)
    assert model.solve("nomad", steps=10).cost > 1


def test_the_trace_says_when_mads_added_nothing():
    sol = oc.models.load("harbour").solve("nomad", steps=40, budget=8)
    assert [part.note for part in sol.trace if part.algorithm == MADS] == ["it found nothing better"]
    direct = oc.models.load("steering").solve("nomad:direct", steps=2, budget=20)
    assert (direct.algorithm, direct.trace[0].iterations) == ("MADS over the controls", 20)


def test_without_nomad_it_refuses_with_the_reason(monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        importlib.util, "find_spec", lambda name, *a: None if name == "PyNomad" else find(name, *a)
    )
    with pytest.raises(oc.UnsupportedError, match="PyNomadBBO") as refusal:
        oc.models.load("harbour").solve("nomad")
    assert "planning" in refusal.value.alternatives
