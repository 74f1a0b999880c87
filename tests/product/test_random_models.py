"""On small random models, no backend reports a false success or beats another's proven bound."""

import numpy as np
import pytest

import ocdsl as oc

STEPS, H = 5, 0.2


@pytest.mark.parametrize("seed", range(8))
def test_successes_are_real_and_respect_every_bound(seed):
    random = np.random.default_rng(seed)
    n = 1 + seed % 2
    A, b, start = random.normal(size=(n, n)), random.normal(size=n), random.uniform(-1, 1, n)
    bend, weight = 0.8 * (seed % 4 == 3), random.uniform(0.1, 1)
    wall = start[0] + random.uniform(0.02, 0.5)
    goal = random.uniform(-1.5, 1.5, n)

    def rate(x, u):
        return A @ x + b * u + (bend * np.sin(2 * x) if bend else 0)

    def end_cost(x):
        return np.sum(abs(x - goal)) if seed % 3 == 0 else np.sum((x - goal) ** 2)

    m = oc.Model(horizon=STEPS * H)
    x, u = m.state("x", initial=start), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == rate(x, u))
    m.subject_to(x[0] <= wall)
    m.minimize(end_cost(x.final) + weight * oc.integral(u**2))

    specs = [*m.explain().accepted, "planning:op"]
    solutions = [m.solve(spec, steps=STEPS, scheme="euler", time_limit=20) for spec in specs]
    assert len(specs) >= 5
    bound = max((s.lower_bound for s in solutions if s.lower_bound is not None), default=-np.inf)
    proven_infeasible = any(s.backend == "splitting" and s.status == "infeasible" for s in solutions)
    assert (
        proven_infeasible or bend or all(s.success for s in solutions if s.backend in ("casadi", "splitting"))
    )
    for sol in filter(lambda s: s.success, solutions):
        state, controls = start, sol[u][:-1]
        for control in controls:
            state = state + H * rate(state, control)
            assert state[0] <= wall + sol.feasibility_tol + 1e-7 and abs(control) <= 1 + 1e-6
        assert sol.cost == pytest.approx(end_cost(state) + weight * H * controls @ controls, abs=1e-5)
        assert sol.cost >= bound - 1e-5 and not proven_infeasible
