"""What ran is what the solution says."""

import pytest

import ocdsl as oc
from ocdsl.backends.splitting import solver
from ocdsl.backends.splitting.projection import energy_kernels
from ocdsl.backends.splitting.workspace import DOUGLAS_RACHFORD

NAMES = {"dr": "Douglas-Rachford", "aac": "Aragón Artacho-Campoy", "dykstra": "Dykstra"}


def test_the_trace_counts_each_algorithm():
    solution = oc.models.load("bryson_denham").solve("splitting")
    assert solution.algorithm == "Douglas-Rachford + semismooth Newton + interior point"
    counts = [solution.stats[key] for key in ("sweeps", "newton_steps", "barrier_steps")]
    assert [part.iterations for part in solution.trace] == counts
    assert solution.trace[-1].cost == pytest.approx(4, rel=1e-5)


@pytest.mark.parametrize("name", ["double_integrator", "steering", "bryson_denham"])
def test_a_named_method_does_its_own_sweeps(name):
    for method in ("dr", "aac"):
        first = oc.models.load(name).solve(f"splitting:{method}", steps=60).trace[0]
        assert first.algorithm == NAMES[method] and first.iterations >= 50


@pytest.mark.parametrize(
    ("name", "cost", "methods"),
    [("double_integrator", 2.403312, NAMES), ("jacobson_lele", 0.16982, ["dr", "aac"])],
)
def test_a_pure_solve_runs_the_papers_method_alone(name, cost, methods):
    solutions = [oc.models.load(name).solve(f"splitting:{method}", pure=True) for method in methods]
    assert [solution.algorithm for solution in solutions] == [NAMES[method] for method in methods]
    assert [solution.cost for solution in solutions] == pytest.approx([cost] * len(methods), rel=1e-3)
    assert len({solution.stats["iterations"] for solution in solutions}) == len(methods)


def test_the_projections_alone_show_that_the_sets_do_not_meet():
    solution = oc.models.load("double_integrator", a=2.3).solve("splitting", steps=100, pure=True)
    assert (solution.status, solution.algorithm) == ("infeasible", "Douglas-Rachford")


@pytest.mark.parametrize("name", ["double_integrator", "jacobson_lele"])
def test_without_its_sweeps_a_pure_solve_fails(name, monkeypatch):
    def no_sweeps(stages, work, rows, scales, state, age):
        assert state["algorithm"] == DOUGLAS_RACHFORD
        state["age"] = age

    monkeypatch.setattr(solver, "iterate", no_sweeps)
    monkeypatch.setattr(energy_kernels, "sweeps", lambda *arguments: (100_000, False))
    assert not oc.models.load(name).solve("splitting", steps=30, pure=True).success
