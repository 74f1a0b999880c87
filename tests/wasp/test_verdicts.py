"""What wasp may call optimal, and the record of what ran."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import ocdsl as oc
from ocdsl.backends.wasp.dp.stage_solver import NOTHING, StageSolver
from ocdsl.backends.wasp.sqp import path


def scalar(horizon=1.0, initial=0.0, final=None, bounds=None):
    m = oc.Model("scalar", horizon=horizon)
    x, u = m.state("x", initial=initial, final=final), m.control("u", bounds=bounds)
    m.dynamics(x.dot == u)
    return m, x, u


@pytest.mark.parametrize("bounds", [(-5, 5), (0, 5), (-5, 0)])
def test_a_start_on_a_maximum_is_left(bounds):
    m, x, u = scalar(bounds=bounds)
    m.minimize(oc.cos(x.final) + 0.1 * oc.integral(u**2))
    sol = m.solve("wasp", pure=True, guess={"u": 0, "x": 0})
    best = minimize_scalar(lambda a: math.cos(a) + a * a / 10, bounds=(1, 4), method="bounded").fun
    assert sol.status == "optimal" and sol.cost == pytest.approx(best, abs=1e-8)


def test_a_saddle_in_a_free_start_is_left():
    m, x, u = scalar(initial=None)
    m.minimize(((x**2 - 1) ** 2).initial + oc.integral(u**2))
    assert m.solve("wasp", pure=True, steps=10, guess={"x": 0}).cost == pytest.approx(0, abs=1e-12)


def test_a_stationary_path_past_a_conjugate_point_is_not_optimal():
    m, x, u = scalar(3.5, final=0)
    m.minimize(oc.integral(u**2 - x**2))
    assert m.solve("wasp", steps=30).status == "unbounded"
    assert m.solve("wasp", steps=30, pure=True).status != "optimal"


def test_dp_takes_the_best_of_a_free_start():
    # By the Euler-Lagrange equation, x = t - sinh(t - 1/2) / cosh(1/2).
    m = oc.Model("free start", horizon=1)
    x, u = m.state("x", bounds=(-2, 2)), m.control("u", bounds=(-2, 2))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral((x - m.t) ** 2 + u**2))
    sol = m.solve("wasp:dp", grid=401, pure=True)
    assert sol.cost == pytest.approx(1 - 2 * math.tanh(0.5), rel=1e-3)
    assert sol["x"][0] == pytest.approx(math.tanh(0.5), abs=0.01)


@pytest.mark.parametrize("method", ["dp", "trajectory"])
def test_the_default_mesh_sees_a_pulse_and_the_datas_breakpoints(method):
    # The pulse has area 1 and the inflow 0.6, so a constant u = -0.8 is best.
    m = oc.Model("pulse", horizon=(2, 3))
    x, u = m.state("x", initial=0, bounds=(-3, 3)), m.control("u", bounds=(-3, 3))
    pulse = oc.exp(-(((m.t - 2.3737) / 5e-4) ** 2)) / (5e-4 * math.sqrt(math.pi))
    m.dynamics(x.dot == u + pulse + m.series("inflow", [0, 200, 0], [2, 2.7001, 2.7031], outside="hold"))
    m.minimize(x.final**2 + oc.integral(u**2))
    sol = m.solve("wasp", method=method, pure=True)
    assert sol.check.ok and sol.cost == pytest.approx(1.28, rel=1e-3) and sol.stats["steps"] < 500
    assert sol.policy([0.0], t=2) == pytest.approx([-0.8], rel=1e-3)


def test_a_long_linear_program_needs_no_restart():
    price = 30 + 10 * np.sin(np.arange(3000) / 3.8) + np.random.default_rng(0).normal(0, 3, 3000)
    m = oc.Model("store", stages=3000)
    level, flow = m.state("level", initial=0, bounds=(0, 1)), m.control("flow", bounds=(-1, 1))
    m.dynamics(level.next == level + flow)
    m.minimize(oc.sum_over_time(m.series("price", price) * flow))
    assert m.solve("wasp", pure=True).cost == pytest.approx(-np.maximum(np.diff(price), 0).sum())


def test_convex_kinks_in_the_cost_are_exact():
    # By Jensen u is constant, and (1 - 2a)^2 + 2 w |a| is least at 2a = max(0, 1 - w / 2).
    m, x, u = scalar(2.0, 1.0)
    weight = m.parameter("w", 0.5)
    m.minimize(x.final**2 + oc.integral(weight * abs(u) + 1e-9 * u**2))
    sol = m.solve("wasp", steps=4, pure=True)
    assert sol.status == "optimal" and sol.cost == pytest.approx(0.25**2 + 0.5 * 0.75)
    assert sol.sensitivity("w") == pytest.approx(0.75, abs=1e-6)
    assert m.solve("wasp", steps=4, parameters={"w": 3}, pure=True)["u"] == pytest.approx(0, abs=1e-8)
    for refused in ({"parameters": {"w": -1}}, {"method": "dp"}):
        with pytest.raises(oc.UnsupportedError, match="kink"):
            m.solve("wasp", **refused)


def test_a_restart_by_ipopt_is_on_record_and_is_not_pure(monkeypatch):
    m = oc.models.load("steering")
    assert m.solve("wasp", steps=20).algorithm == "Riccati SQP"
    monkeypatch.setattr(path, "MAX_ITERATIONS", 2)
    sol, pure = (m.solve("wasp", steps=20, pure=pure) for pure in (False, True))
    assert sol.status == "optimal" and [part.algorithm for part in sol.trace][:3] == [
        "Riccati SQP",
        "IPOPT",
        "Riccati SQP",
    ]
    assert pure.algorithm == "Riccati SQP" and pure.status != "optimal"


@pytest.mark.parametrize(
    ("method", "algorithm"), [("dp", "dynamic programming"), ("trajectory", "Riccati SQP")]
)
def test_a_solve_and_its_update_name_what_ran(method, algorithm):
    old = oc.models.load("cruise").solve("wasp", method=method, pure=True)
    new = old.perturb({"v_ref": 12.2})
    assert (old.algorithm, new.algorithm) == (algorithm, "WASP update")
    assert new.trace[0].cost == pytest.approx(new.cost) and 0 < new.trace[0].seconds <= new.stats["seconds"]


def test_the_change_of_policy_comes_from_the_papers_backward_pass(monkeypatch):
    weights, x = np.array([5.05, 4, 3, 10]), np.linspace(0.5, 2.5, 9)
    old = oc.models.load("allocation").solve("wasp:dp", pure=True)

    def error(sol):
        return np.abs(sol.policy(x)[:, 0] - weights[0] / weights.sum() * x).max()

    new = old.perturb({"weights": weights})
    assert (
        error(new) < 0.02 * error(old) and new.stats["solved_again"] < 20 and new.algorithm == "WASP update"
    )

    def unchanged(self, stage, states, before, records, decisions, values, bent, arrivals=NOTHING, **_):
        decisions[:], bent[:] = before, False
        values[:] = 1.0
        self.solve(stage, states, decisions, values, arrivals=arrivals, solve=False)
        return 0, 0, 0.0

    monkeypatch.setattr(StageSolver, "update", unchanged)
    assert error(old.perturb({"weights": weights})) > 0.9 * error(old)  # nothing else does its work
