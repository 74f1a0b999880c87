"""The core takes no backend's word for `optimal`, nor its multipliers or its bound."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pytest

import ocdsl as oc
from ocdsl import registry
from ocdsl.backend import Backend, Candidate, Status, Trajectory, step, uniform_mesh


@dataclass(frozen=True)
class Options:
    control: object = 0.0
    proof: bool = False
    tolerance: float | None = None


class Boaster(Backend):
    """Calls the control that it is given optimal."""

    name = "boaster"
    options = Options

    def refusals(self, problem, request):
        return []

    def solve(self, problem, request):
        scheme, w, p = request.scheme or "rk4", np.nan_to_num(request.guess.w), request.p
        (t,) = uniform_mesh(problem, request.steps or 10).times(problem, w, p)
        control = request.options.control
        u = np.broadcast_to(control((t[1:] + t[:-1]) / 2) if callable(control) else control, len(t) - 1)
        x = [problem.initial.at(p)[0]]
        for k, h in enumerate(np.diff(t)):
            x.append(step(problem, scheme)(t[k], h, x[k], u[k], w, p)[0].full().ravel())
        path = Trajectory.stepped(t, np.array(x), u[:, None].astype(float), w, scheme)
        claim = Candidate(Status.optimal, "Trust me.", path, feasibility_tol=request.options.tolerance)
        if not request.options.proof:
            return claim
        bound = problem.sign * problem.model.solve("boaster", steps=len(u), control=control, pure=True).cost
        zeros = np.zeros((len(t), problem.nx))
        return replace(claim, bound=bound, costate=zeros, multipliers={"u": np.zeros(len(t))})


@pytest.fixture(autouse=True)
def boaster(monkeypatch):
    get = registry.get
    monkeypatch.setattr(registry, "get", lambda name: Boaster() if name == "boaster" else get(name))


def integrator(final=None, start=0, **control):
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=start, final=final), m.control("u", **control)
    m.dynamics(x.dot == u)
    return m, x, u


@pytest.mark.parametrize("proof", [False, True])
@pytest.mark.parametrize("steps", [None, 20])
def test_a_poor_path_is_caught(proof, steps):
    """u = 2t reaches 1 with an energy of 4/3, where u = 1 needs 1."""
    m, x, u = integrator(final=1)
    m.minimize(oc.integral(u**2))
    sol = m.solve("boaster", control=lambda t: 2 * t, proof=proof, steps=steps)
    assert sol.status == "feasible" and "a path nearby costs 1" in sol.message and sol.lower_bound is None
    assert sol.check.improvement == pytest.approx(1 / 3, abs=5e-3)


@pytest.mark.parametrize("proof", [False, True])
def test_a_saddle_is_caught(proof):
    """u = 0 is stationary. A constant u = a costs 1 + a**4 - a**2, which is least at 3/4."""
    m, x, u = integrator(bounds=(-2, 2))
    m.minimize(1 + oc.integral(u**2) - 2 * x.final**2 + x.final**4)
    sol = m.solve("boaster", proof=proof, steps=10)
    assert sol.status == "feasible" and sol.check.improvement == pytest.approx(0.25, abs=1e-4)


def test_a_maximised_cost_is_tested_too():
    m, x, u = integrator(bounds=(-1, 1))
    m.maximize(1 + x.final - oc.integral(u**2))
    assert m.solve("boaster", control=0.1, steps=5).check.improvement == pytest.approx(0.16, abs=1e-6)
    right = m.solve("boaster", control=0.5, steps=5)
    assert right.status == "optimal" and right.check.improvement < 1e-6


def test_a_local_minimum_is_not_demoted():
    """Near x = 1 lies the worse of two wells: a root of 4 a**3 - 3.98 a + 0.3."""
    m, x, u = integrator(bounds=(-2, 2))
    m.minimize(1 + (x.final**2 - 1) ** 2 + 0.3 * x.final + 0.01 * oc.integral(u**2))
    assert m.solve("boaster", control=np.roots([4, 0, -3.98, 0.3]).max(), steps=5).status == "optimal"


def test_an_optimum_of_zero_is_not_demoted():
    m, x, u = integrator()
    m.minimize((x.final - 1) ** 2)
    assert m.solve("boaster", control=1 + 1e-7, steps=5).status == "optimal"


def test_a_large_constant_in_the_cost_hides_nothing():
    m, x, u = integrator(start=1)
    m.minimize(1e6 + oc.integral(x**2 + u**2))
    sol = m.solve("boaster")
    assert sol.status == "feasible" and sol.check.improvement == pytest.approx(1 - math.tanh(1), abs=1e-4)


def test_a_finite_control_is_probed():
    m = oc.Model(stages=6)
    x, on = m.state("x", initial=0, final=2), m.control("on", values=[0, 1])
    m.dynamics(x.next == x + on)
    m.minimize(oc.sum_over_time(oc.where(on > 0.5, 6 - m.t, 0)))
    sol = m.solve("boaster", control=np.array([1, 1, 0, 0, 0, 0]))
    assert sol.status == "feasible" and sol.check.improvement == pytest.approx(11 - 3)


def test_a_cost_that_jumps_is_tested_on_its_plateau():
    m, x, u = integrator(bounds=(-3, 3))
    m.minimize(oc.integral(u**2) + oc.where(x.final >= 1, 0, 10))
    assert m.solve("boaster", control=2.0, steps=4).check.improvement == pytest.approx(3, abs=1e-3)


def test_what_a_missed_constraint_has_bought_counts():
    m, x, u = integrator(final=1)
    m.minimize(oc.integral(u**2))
    sol = m.solve("boaster", control=0.95, steps=4, feasibility_tol=0.1)
    assert sol.status == "feasible" and "with the constraints met it costs 1" in sol.message


def test_a_backends_own_tolerance_passes_nothing():
    m, x, u = integrator(final=1, bounds=(-0.5, 0.5))
    m.minimize(oc.integral(u**2))
    assert not m.solve("boaster", steps=4, tolerance=3e8).success
    assert not m.solve("boaster", steps=4, tolerance=3e8, pure=True).success


def test_a_near_miss_is_repaired_on_record():
    m, x, u = integrator(final=1, bounds=(-2, 2))
    m.minimize(oc.integral(u**2))
    sol = m.solve("boaster", control=0.99, steps=4, tolerance=0.02)
    assert (
        sol.status == "optimal" and sol["x"][-1] == pytest.approx(1, abs=1e-8) and sol.feasibility_tol == 1e-6
    )
    assert sol.algorithm == "boaster + repair by IPOPT"
    assert [part.cost for part in sol.trace] == pytest.approx([0.99**2, 1])


def test_a_mesh_that_the_backend_chose_is_refined_for_the_referee():
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=1), m.control("u", bounds=(0, 1))
    m.dynamics(x.dot == 2 * x + u)
    m.minimize(x.final)
    assert not m.solve("boaster", scheme="heun", steps=10).check.ok
    sol = m.solve("boaster", scheme="heun")
    assert sol.success and sol.check.ok and sol.cost == pytest.approx(math.exp(2), rel=1e-2)


def test_a_success_that_the_referee_rejects_on_every_mesh_fails_with_its_arrays():
    m, x, u = integrator(bounds=(-1, 1))
    m.subject_to((x - 0.5017) ** 2 >= 1e-3**2 * 2, name="the post")
    m.maximize(x.final)
    sol = m.solve("boaster", control=1.0, feasibility_tol=1e-9)
    assert sol.status == "failed" and "the post" in sol.message and sol["x"][-1] == pytest.approx(1)
