"""Linear-convex test problems as matrices, and the QP solvers that the splitting benchmarks time on them.

The matrices are written here from each problem's statement, with Euler's scheme, which gives the peers the
sparsest system. Assembling them is not timed; a peer's own set-up and solve are.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import clarabel
import numpy as np
import osqp
import piqp
from common import best_time
from scipy import sparse


@dataclass(frozen=True)
class Statement:
    """x' = a x + b u; the integral of q |x - reference|^2 + r |u|^2 + fuel |u|_1, or else |x(T)|."""

    a: np.ndarray
    b: np.ndarray
    horizon: float
    start: np.ndarray
    end: np.ndarray | None = None
    q: np.ndarray | float = 0.0
    r: float = 0.0
    fuel: float = 0.0
    force: float = np.inf
    floor: Callable[[np.ndarray], np.ndarray] | None = None
    ceiling: Callable[[np.ndarray], np.ndarray] | None = None
    reference: Callable[[np.ndarray], np.ndarray] | None = None
    final_norm: bool = False
    """The peers minimise its square, which is a QP with the same solution."""


@dataclass(frozen=True)
class Program:
    """Minimise z'Pz / 2 + c'z + constant, with A z = b and lower <= z <= upper."""

    hessian: sparse.csc_matrix
    c: np.ndarray
    constant: float
    a: sparse.csc_matrix
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    root: bool

    def judge(self, z: np.ndarray) -> tuple[float, float]:
        """The cost and the worst violation."""
        cost = z @ (self.hessian @ z) / 2 + self.c @ z + self.constant
        misses = np.concatenate([np.abs(self.a @ z - self.b), self.lower - z, z - self.upper])
        return float(np.sqrt(cost) if self.root else cost), float(misses.max())


def _controls(s: Statement) -> tuple[np.ndarray, float]:
    """The input matrix and the least control. For fuel, a control is the difference of two positive ones."""
    return (np.hstack([s.b, -s.b]), 0.0) if s.fuel else (s.b, -s.force)


def sparse_form(s: Statement, steps: int) -> Program:
    """States and controls, stage by stage."""
    (b, least), h, t = _controls(s), s.horizon / steps, np.linspace(0, s.horizon, steps + 1)
    (n, m), size = b.shape, (steps + 1) * sum(b.shape) - b.shape[1]
    step = sparse.kron(sparse.eye(steps, steps + 1), np.hstack([np.eye(n) + h * s.a, h * b]))
    later = sparse.kron(sparse.eye(steps, steps + 1, 1), sparse.eye(n, n + m))
    rows, right = [sparse.eye(n, size), (step - later).tocsc()[:, :size]], [s.start, np.zeros(steps * n)]
    if s.end is not None:
        rows, right = [*rows, sparse.eye(n, size, size - n)], [*right, s.end]
    weights, c, lower, upper = np.zeros((4, steps + 1, n + m))
    weights[:-1, :n], weights[:-1, n:], weights[-1, :n] = 2 * h * s.q, 2 * h * s.r, 2 * s.final_norm
    reference = s.reference(t) if s.reference else 0.0
    c[:, :n], c[:, n:] = -weights[:, :n] * reference, h * s.fuel
    lower[:, :n], lower[:, n:] = s.floor(t) if s.floor else -np.inf, least
    upper[:, :n], upper[:, n:] = s.ceiling(t) if s.ceiling else np.inf, s.force
    constant = float(np.sum(weights[:, :n] * reference**2) / 2)
    weights, c, lower, upper = (array.ravel()[:size] for array in (weights, c, lower, upper))
    hessian, a = sparse.diags(weights).tocsc(), sparse.vstack(rows).tocsc()
    hessian.eliminate_zeros(), a.eliminate_zeros()
    return Program(hessian, c, constant, a, np.concatenate(right), lower, upper, s.final_norm)


def condensed_form(s: Statement, steps: int) -> Program | None:
    """The controls and the last state alone, where no other state is weighed or bounded.

    Otherwise the condensed problem is dense, and costs the cube of the steps.
    """
    if np.any(s.q) or s.floor or s.ceiling:
        return None
    (b, least), h = _controls(s), s.horizon / steps
    reach, flow = np.empty((len(b), steps, b.shape[1])), np.eye(len(b))
    for k in reversed(range(steps)):
        reach[:, k], flow = flow @ (h * b), flow @ (np.eye(len(b)) + h * s.a)
    a, extra = sparse.csc_matrix(reach.reshape(len(b), -1)), len(b) * s.final_norm

    def column(control: float, state: float) -> np.ndarray:
        return np.append(np.full(steps * b.shape[1], control), np.full(extra, state))

    a = sparse.hstack([a, -sparse.eye(extra)]).tocsc() if extra else a
    right = (0 if s.end is None else s.end) - flow @ s.start
    hessian, sides = (
        sparse.diags(column(2 * h * s.r, 2)).tocsc(),
        (column(least, -np.inf), column(s.force, np.inf)),
    )
    return Program(hessian, column(h * s.fuel, 0), 0.0, a, right, *sides, s.final_norm)


Run = Callable[[], np.ndarray]


def with_piqp(qp: Program, tol: float, kkt: str = "sparse_ldlt") -> Run:
    def run() -> np.ndarray:
        solver = piqp.SparseSolver()
        settings = solver.settings
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = (
            tol
        )
        settings.kkt_solver, settings.max_iter = getattr(piqp.KKTSolver, kkt), 60
        solver.setup(qp.hessian, qp.c, qp.a, qp.b, None, None, None, qp.lower, qp.upper)
        solver.solve()
        return np.array(solver.result.x)

    return run


def with_clarabel(qp: Program, tol: float) -> Run:
    eye, top, bottom = sparse.eye(len(qp.c), format="csr"), np.isfinite(qp.upper), np.isfinite(qp.lower)
    a = sparse.vstack([qp.a, eye[top], -eye[bottom]]).tocsc()
    b = np.concatenate([qp.b, qp.upper[top], -qp.lower[bottom]])
    cones = [clarabel.ZeroConeT(len(qp.b)), clarabel.NonnegativeConeT(len(b) - len(qp.b))]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, 60
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tol
    return lambda: np.array(clarabel.DefaultSolver(qp.hessian, qp.c, a, b, cones, settings).solve().x)


def with_osqp(qp: Program, tol: float, seconds: float) -> Run:
    bounded = np.isfinite(qp.lower) | np.isfinite(qp.upper)
    a = sparse.vstack([qp.a, sparse.eye(len(qp.c), format="csr")[bounded]]).tocsc()
    lower, upper = np.append(qp.b, qp.lower[bounded]), np.append(qp.b, qp.upper[bounded])

    def run() -> np.ndarray:
        solver, limits = (
            osqp.OSQP(),
            {"max_iter": 10**6, "time_limit": seconds, "eps_abs": tol, "eps_rel": tol},
        )
        solver.setup(qp.hessian, qp.c, a, lower, upper, verbose=False, polishing=True, **limits)
        return np.asarray(solver.solve(raise_error=False).x, dtype=float)

    return run


def with_ipopt(qp: Program, tol: float) -> Run:
    """Building the solver is left out of the time, to IPOPT's advantage: it is CasADi's work."""
    z = ca.MX.sym("z", len(qp.c))
    cost = ca.bilin(ca.DM(qp.hessian), z, z) / 2 + ca.dot(qp.c, z)
    constant = {f"{name}_constant": "yes" for name in ("hessian", "jac_c", "jac_d")}
    ipopt = {"print_level": 0, "sb": "yes", "tol": tol, "mu_strategy": "adaptive", "max_iter": 60, **constant}
    weight, prices = ca.MX.sym("weight"), ca.MX.sym("prices", len(qp.b))
    none, rows = ca.MX.sym("none", 0), ca.DM(qp.a) @ z
    options = {
        "ipopt": ipopt,
        "print_time": False,
        "jac_g": ca.Function("jacobian", [z, none], [rows, ca.DM(qp.a)]),
        "hess_lag": ca.Function("hessian", [z, none, weight, prices], [weight * ca.DM(qp.hessian)]),
    }
    solver = ca.nlpsol("peer", "ipopt", {"x": z, "f": cost, "g": rows}, options)
    return lambda: solver(lbx=qp.lower, ubx=qp.upper, lbg=qp.b, ubg=qp.b)["x"].full().ravel()


def timed(
    make: Callable[[Program, float], Run],
    qp: Program,
    cost: float,
    patience: float,
    tolerances: tuple[float, ...] = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12),
) -> float:
    """The time at the loosest tolerance that is accurate to 1e-6; infinite if a run outlasts the patience."""
    for tol in tolerances:
        run, start = make(qp, tol), time.perf_counter()
        z = run()
        seconds = time.perf_counter() - start
        found, violation = qp.judge(z)
        if abs(found - cost) <= 1e-6 * abs(cost) and violation <= 1e-6:
            repeats = 0 if seconds > min(0.5, patience) else 7 if seconds < 0.02 else 2
            return min(seconds, best_time(run, repeats)) if repeats else seconds
        if seconds > patience:
            break
    return np.inf
