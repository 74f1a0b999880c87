import pytest

import ocdsl as oc


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        ("double_integrator", "splitting"),
        ("oscillator", "nomad"),
        ("eikonal", "hjb"),
        ("brachistochrone", "casadi"),
    ],
)
def test_auto_chooses_by_structure(name, backend):
    assert oc.models.load(name).explain().accepted[0] == backend


def test_auto_says_what_it_chose_and_heeds_a_backends_option():
    m = oc.models.load("steering")
    assert m.solve().message.startswith("auto chose splitting: ")
    assert m.solve(method="sop", budget=400, steps=10).backend == "planning"
    assert m.solve(solver="fatrop", steps=10, scheme="rk4").backend == "casadi"


def test_auto_turns_to_a_global_method_when_the_nlp_fails():
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=0), m.control("u", bounds=(-2, 2))
    m.dynamics(x.dot == u)
    m.subject_to(oc.maximum(x.final, 1.9) >= 1.95)  # flat around every ordinary guess
    m.minimize(oc.integral(u**2))
    assert not m.solve("casadi", steps=4).success
    sol = m.solve(steps=4)
    assert sol.cost == pytest.approx(1.95**2, abs=1e-5) and "also ran" in sol.message


def test_a_chain_keeps_the_better_stage(outside):
    sol = oc.models.load("steering").solve("casadi+constant", steps=10, scheme="heun")
    assert sol.backend == "casadi" and sol.cost == pytest.approx(0.68901660, abs=1e-6)
    assert [stage["backend"] for stage in sol.stats["stages"]] == ["casadi", "constant"]


def test_global_stops_at_a_proven_optimum():
    sol = oc.models.load("steering").solve("global", steps=10, scheme="heun")
    assert len(sol.stats["stages"]) == 1 and sol.stats["gap"] < 1e-6


def test_global_lists_the_distinct_optima():
    sol = oc.models.load("reactor").solve("global")
    costs = [optimum["cost"] for optimum in sol.stats["optima"]]
    assert sol.cost == pytest.approx(0.133096, abs=2e-6) and pytest.approx(0.244434, abs=1e-5) in costs


def test_a_chain_has_the_trace_of_all_its_stages(outside):
    sol = oc.models.load("steering").solve("constant+casadi", steps=10, scheme="heun")
    assert sol.algorithm.startswith("constant + ") and "IPOPT" in sol.algorithm
    assert (sol.trace[0].cost, sol.trace[-1]["cost"]) == pytest.approx((1, 0.68901660), abs=1e-6)


def test_pure_allows_no_fallback():
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=0), m.control("u", bounds=(-2, 2))
    m.dynamics(x.dot == u)
    m.subject_to(oc.maximum(x.final, 1.9) >= 1.95)
    m.minimize(oc.integral(u**2))
    assert len(m.solve(steps=4, pure=True).stats["stages"]) == 1
    with pytest.raises(oc.ModelError, match="cannot be pure"):
        m.solve("global", pure=True)
