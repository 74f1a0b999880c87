"""Problems on which a size, a mesh or a large number once passed for a verdict."""

import numpy as np
import pytest
from scipy.linalg import expm

import ocdsl as oc
from ocdsl.running.solve import prepare


def unaided(m, **options):
    """The backend's own claim, in the user's units and with no check by the core."""
    job = prepare(m, "splitting", **options)
    return job.backend.solve(job.problem, job.request)


@pytest.mark.parametrize("level", [0, 30, 300])
def test_a_regulator_about_a_distant_set_point(level):
    m = oc.Model("thermostat", horizon=2)
    x, u = m.state("x", initial=level + 0.1), m.control("u", bounds=(-0.2, 0.2))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral((x - level) ** 2 + u**2))
    found = unaided(m)
    assert found.status == "optimal"
    assert found.cost == pytest.approx(0.01 * np.tanh(2), rel=1e-5) == pytest.approx(found.bound, rel=1e-4)


def linked(seed):
    """A regulator with ``x(0) = link @ x(T) + shift``, and its optimum from Pontryagin's linear system."""
    rng = np.random.default_rng(seed)
    n, horizon = rng.integers(2, 7), 10 ** rng.uniform(-1, 0.3)
    a = np.eye(n, k=-1) * rng.uniform(0.5, 3) - np.diag(rng.uniform(0, 3, n))
    b = np.eye(n)[:, : rng.integers(1, n + 1)]
    link, shift = np.eye(n, k=-rng.integers(2)), np.eye(n)[0] * 10 ** rng.uniform(-2, 2)
    m = oc.Model("linked", horizon=horizon)
    x, u = m.state("x", size=n), m.control("u", size=b.shape[1])
    m.dynamics(x.dot == a @ x + b @ u)
    m.subject_to(x.initial == link @ x.final + shift)
    m.minimize(oc.integral(x @ x + u @ u) / 2)
    flow, eye = expm(horizon * np.block([[a, -b @ b.T], [-np.eye(n), -a.T]])), np.eye(2 * n)
    ends = np.vstack([eye[:n] - link @ flow[:n], link.T @ eye[n:] - flow[n:]])
    first = np.linalg.solve(ends, np.r_[shift, np.zeros(n)])
    return m, first[n:] @ shift / 2


@pytest.mark.parametrize("seed", range(12))
def test_equalities_that_link_the_two_ends(seed):
    m, cost = linked(seed)
    found = unaided(m, steps=1000)
    assert found.status == "optimal"
    assert found.cost == pytest.approx(cost, rel=1e-4) == found.bound


@pytest.mark.parametrize(
    ("bound", "weight", "gain"), [(1, 0, np.exp(40) / 4), (None, 1, np.exp(80) / 32), (None, 0, None)]
)
def test_a_huge_gain_is_not_an_endless_one(bound, weight, gain):
    m = oc.Model("growth", horizon=10)
    x, u = m.state("x", initial=0), m.control("u", bounds=(bound and -bound, bound))
    m.dynamics(x.dot == 4 * x + u)
    m.maximize(x.final - weight * oc.integral(u**2))
    found = unaided(m, steps=500)
    assert found.status == ("optimal" if gain else "unbounded")
    assert not gain or -found.cost == pytest.approx(gain, rel=1e-3)


@pytest.mark.parametrize(("slack", "status"), [(1e-7, "optimal"), (-1e-3, "infeasible")])
def test_a_coarse_mesh_does_not_make_a_model_infeasible(slack, status):
    """To stop at the start again within time 1, from a speed of 1, takes a force of 1 + sqrt(2)."""
    m, force = oc.Model("return", horizon=1), (1 + 2**0.5) * (1 + slack)
    s, v = m.state("s", initial=0, final=0), m.state("v", initial=1, final=0)
    u = m.control("u", bounds=(-force, force))
    m.dynamics(s.dot == v, v.dot == u)
    m.minimize(oc.integral(u**2))
    assert unaided(m, feasibility_tol=1e-9).status == status
