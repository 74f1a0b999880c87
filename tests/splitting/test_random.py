"""Random problems of the class, each stated twice: as a model, and as a cone program for Clarabel."""

import clarabel
import numpy as np
import pytest
from scipy import sparse

import ocdsl as oc


class ConeProgram:
    """An affine expression is a row of coefficients, whose first entry is the constant."""

    def __init__(self, capacity=700):
        self.basis, self.used = np.eye(capacity), 1
        self.one, self.linear, self.squares = self.basis[0], np.zeros(capacity), [np.zeros((1, capacity))]
        self.rows, self.cones = [], []

    def new(self, count):
        self.used += count
        return self.basis[self.used - count : self.used]

    def constant(self, values):
        return np.outer(values, self.one)

    def require(self, cone, rows):
        self.rows.append(np.atleast_2d(rows))
        self.cones.append(cone(len(self.rows[-1])))

    def norm(self, rows, order):
        """An expression that lies above a norm."""
        level = self.new(len(rows) if order == 1 else 1)
        if order == 2:
            self.require(clarabel.SecondOrderConeT, np.vstack([level, rows]))
        else:
            self.require(clarabel.NonnegativeConeT, np.vstack([level - rows, level + rows]))
        return level.sum(axis=0)

    def solve(self):
        rows, squares = np.vstack(self.rows)[:, : self.used], np.vstack(self.squares)[:, : self.used]
        gram, settings = squares.T @ squares, clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-9
        hessian, slope = (
            sparse.triu(sparse.csc_matrix(2 * gram[1:, 1:]), format="csc"),
            self.linear[1 : self.used] + 2 * gram[0, 1:],
        )
        a = sparse.csc_matrix(-rows[:, 1:])
        found = clarabel.DefaultSolver(hessian, slope, a, rows[:, 0].copy(), self.cones, settings).solve()
        return str(found.status).removeprefix("Almost"), found.obj_val + gram[0, 0] + self.linear[0]


def random_problem(seed, spread=0, separable=False):
    """The model, its options and the cone program. The model's units lie within 10**spread of 1.

    In a `separable` one the states count only at the end, and each control has its own cost and bounds.
    """
    rng = np.random.default_rng(seed)
    n, nu, steps = rng.integers(1, 5), rng.integers(1, 3), int(rng.integers(3, 20))
    scheme = rng.choice(["discrete", "euler", "implicit_euler"])
    h = 1.0 if scheme == "discrete" else 2 / steps
    a, a_wave = rng.normal(size=(n, n)), 0.2 * rng.normal(size=(n, n)) * rng.integers(2)
    a *= rng.uniform(0.6, 1.3 if scheme == "discrete" else 2.0) / np.abs(np.linalg.eigvals(a)).max()
    b, drift, start = rng.normal(size=(n, nu)), 0.2 * rng.normal(size=n), rng.normal(size=n)
    x_unit, u_unit, cost_unit = (10.0 ** rng.uniform(-spread, spread, size) for size in (n, nu, None))

    m = oc.Model("random", **({"stages": steps} if scheme == "discrete" else {"horizon": 2.0}))
    state, control = m.state("x", size=n, initial=start * x_unit), m.control("u", size=nu)
    x, u = state / x_unit, control / u_unit
    rate = x_unit * (a @ x + oc.sin(m.t) * (a_wave @ x) + b @ u + drift)
    m.dynamics((state.next if scheme == "discrete" else state.dot) == rate)
    program = ConeProgram()
    xs, us = [program.new(n) for _ in range(steps + 1)], [program.new(nu) for _ in range(steps)]
    program.require(clarabel.ZeroConeT, xs[0] - program.constant(start))
    for k in range(steps):
        j = k + (scheme == "implicit_euler")
        rate = (a + np.sin(j * h) * a_wave) @ xs[j] + b @ us[k] + program.constant(drift)
        program.require(clarabel.ZeroConeT, xs[k + 1] - (rate if scheme == "discrete" else xs[k] + h * rate))

    def mix(rows):
        """Some affine rows: in the model, and at each interval of the program."""
        c, d, r = (
            rng.normal(size=(rows, n)),
            rng.normal(size=(rows, nu)) * rng.integers(2),
            rng.normal(size=rows),
        )
        stages = [c @ xs[k] + d @ us[k] - program.constant(r * np.cos(k * h)) for k in range(steps)]
        return c @ x + d @ u - r * oc.cos(m.t), stages

    total, orders = oc.sum_over_time if scheme == "discrete" else oc.integral, [1, 2, np.inf]
    weight, order = rng.choice([0, 0.1, 1.0]), rng.choice(orders)
    cost = total(weight * (u @ u)) + oc.norm(x.final, order)
    program.squares += [np.sqrt(h * weight) * row for row in us]
    program.linear += program.norm(xs[-1], order)
    if separable:
        (fuel, price, tilt), level = rng.uniform(size=3) * rng.integers(2, size=3), rng.normal(size=nu) / 3
        miss = rng.normal(size=(rng.integers(3), n))
        cost += total(fuel * oc.norm(u - level, 1) + price * oc.maximum(u[0], level[0])) + tilt * x[0].final
        cost += sum((row @ x.final - 1) ** 2 for row in miss)
        program.squares += [miss @ xs[-1] - program.one]
        program.linear += tilt * xs[-1][0]
        for row in us:
            away = row - program.constant(level)
            program.linear += h * fuel * program.norm(away, 1)
            program.linear += h * price * ((program.norm(away[:1], 1) + away[0]) / 2 + level[0] * program.one)
    if rng.random() < 0.6 and not separable:
        rows, stages = mix(2)
        cost += total(rows @ rows)
        program.squares += [np.sqrt(h) * stage for stage in stages]
    if rng.random() < 0.5 and not separable:
        (rows, stages), order = mix(2), rng.choice(orders)
        cost += 0.5 * total(oc.norm(rows, order))
        program.linear += 0.5 * h * sum(program.norm(stage, order) for stage in stages)
    if rng.random() < 0.3 and not separable:
        level, order = program.new(1), rng.choice(orders)
        cost += oc.max_over_time(oc.norm(u, order))
        program.linear += level[0]
        for row in us:
            program.require(clarabel.NonnegativeConeT, level - program.norm(row, order))
    m.minimize(cost_unit * cost)

    if rng.random() < 0.8:
        radius, order = rng.uniform(0.3, 3), np.inf if separable else rng.choice(orders)
        m.subject_to(oc.norm(u, order) <= radius)
        for row in us:
            program.require(clarabel.NonnegativeConeT, radius * program.one - program.norm(row, order))
    if rng.random() < 0.5 and not separable:
        normal = rng.normal(size=n)
        top = normal @ start + rng.uniform(0, 1)
        m.subject_to(normal @ x <= top + 0.1 * m.t)
        for k, row in enumerate(xs):
            program.require(clarabel.NonnegativeConeT, (top + 0.1 * k * h) * program.one - normal @ row)
    if (end := rng.random()) < 0.3:
        m.subject_to(x[0].final == 0.3)
        program.require(clarabel.ZeroConeT, xs[-1][0] - 0.3 * program.one)
    elif end < 0.5:
        m.subject_to(oc.sum((x.final - 0.5) ** 2) <= 0.25)
        program.require(clarabel.SecondOrderConeT, np.vstack([0.5 * program.one, xs[-1] - 0.5 * program.one]))
    options = {} if scheme == "discrete" else {"steps": steps, "scheme": str(scheme), "quadrature": "left"}
    return m, options, program, cost_unit


def agree(seed, spread=0, separable=False):
    m, options, program, unit = random_problem(seed, spread, separable)
    (status, cost), solution = program.solve(), m.solve("splitting", **options)
    assert solution.status == {"Solved": "optimal", "PrimalInfeasible": "infeasible"}[status], (
        solution.message
    )
    if solution.success:
        assert solution.cost / unit == pytest.approx(cost, rel=1e-6, abs=1e-6)
        assert (
            solution.cost / unit - 1e-6 * max(1, cost)
            <= solution.lower_bound / unit
            <= cost + 1e-8 * max(1, cost)
        )
    return status


@pytest.mark.parametrize(
    ("seeds", "spread", "separable"),
    [
        ([*range(100), 220, 378, 5438], 0, False),
        (range(100, 130), 2, False),
        (range(740, 765), 3, False),
        ([*range(4000, 4012), 4078, 4195, 4198, 4207], 5, False),
        (range(6019, 6024), 6, False),
        (range(6198, 6203), 6, False),
        (range(100, 150), 3, True),
    ],
)
def test_status_and_cost_agree_with_clarabel(seeds, spread, separable):
    assert {agree(seed, spread, separable) for seed in seeds} == {"Solved", "PrimalInfeasible"}
