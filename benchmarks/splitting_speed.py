"""The splitting backend against PIQP, Clarabel, OSQP and IPOPT, on seven models at three sizes.

Every solve starts cold. The backend's time has its scaling, factorisations and iterations, as a peer's has
its set-up and solve; neither has the assembly of the matrices. The whole of ``m.solve`` adds the core's
checks of the request and its audit of the answer. A peer gets its better form, its better linear solver,
and the loosest tolerance that brings cost and feasibility within 1e-6. A dash means that it had not reached
that accuracy when one run took ten times as long as the fastest peer, or a second. Ours has tol=1e-6.
Needs piqp, clarabel and osqp. Name some peers as arguments to run only those beside PIQP.
"""

from __future__ import annotations

import sys
from functools import partial

import numpy as np
import splitting_peers as peers
from common import best_time, table
from splitting_peers import Statement, timed

import ocdsl as oc
from ocdsl.running.solve import prepare


def fuel() -> oc.Model:
    m = oc.Model("minimum fuel", horizon=5.0)
    s, v = m.state("s", initial=3, final=0), m.state("v", initial=0, final=0)
    u = m.control("u", bounds=(-1, 1))
    m.dynamics(s.dot == v, v.dot == u - 0.1 * v)
    m.minimize(oc.integral(abs(u)))
    return m


def pendulum() -> oc.Model:
    m = oc.Model("inverted pendulum", horizon=10.0)
    s, v = m.state("s", initial=0.1), m.state("v", initial=0)
    u = m.control("u", bounds=(-1.3, 1.3))
    m.dynamics(s.dot == v, v.dot == 9 * s + u)
    m.minimize(oc.integral((s - 0.2 * oc.sin(m.t)) ** 2 + 0.01 * u**2))
    return m


def chain() -> Statement:
    springs, b = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1), np.zeros((12, 3))
    b[[6, 8, 9], [0, 1, 2]], b[[7, 10, 11], [0, 1, 2]] = 1, -1
    a = np.block([[np.zeros((6, 6)), np.eye(6)], [-springs, np.zeros((6, 6))]])
    start, reach = np.r_[2.0, 3, 1, -1, 2, 3, np.zeros(6)], np.repeat([3.5, np.inf], 6)
    return Statement(a, b, 5, start, q=1, r=1, force=0.5, floor=lambda t: -reach, ceiling=lambda t: reach)


def cases() -> dict[str, tuple[oc.Model, Statement]]:
    load, rest, damped = oc.models.load, np.zeros(2), np.array([[0.0, 1], [0, -1]])

    def parabola(t: np.ndarray) -> np.ndarray:
        return np.column_stack([np.full_like(t, np.inf), 8 * (t - 0.5) ** 2 - 0.5])

    def wave(t: np.ndarray) -> np.ndarray:
        return np.column_stack([0.2 * np.sin(t), 0 * t])

    a, b, wall = np.array([[0.0, 1], [0, 0]]), np.array([[0.0], [1]]), np.array([1 / 9, np.inf])
    moving, away, falling = np.array([0.0, 1]), np.array([1.0, 0]), np.array([[0.0, 1], [9, 0]])
    statements = {
        "double_integrator": Statement(a, b, 1, moving, rest, r=0.5, force=2.5),
        "steering": Statement(-a, b, 1, away, force=1, final_norm=True),
        "bryson_denham": Statement(a, b, 1, moving, -moving, r=0.5, ceiling=lambda t: wall),
        "jacobson_lele": Statement(damped, b, 1, -moving, q=1, r=0.005, ceiling=parabola),
    }
    tracking = Statement(falling, b, 10, 0.1 * away, q=away, r=0.01, force=1.3, reference=wave)
    return {name: (load(name), statement) for name, statement in statements.items()} | {
        "mass_chain": (load("mass_chain", horizon=5.0), chain()),
        "minimum fuel": (fuel(), Statement(damped * [[1], [0.1]], b, 5, 3 * away, rest, fuel=1, force=1)),
        "inverted pendulum": (pendulum(), tracking),
    }


def race(statement: Statement, steps: int, cost: float, names: list[str]) -> dict[str, float]:
    staged, condensed = peers.sparse_form(statement, steps), peers.condensed_form(statement, steps)
    forms = [staged] if condensed is None else [condensed, staged]
    times = {"PIQP": timed(partial(peers.with_piqp, kkt="sparse_multistage"), staged, cost, 5.0)}
    for name in names:
        for qp in forms:
            patience = min(10 * min(times.values()), 1.0)
            make = {"PIQP": peers.with_piqp, "Clarabel": peers.with_clarabel, "IPOPT": peers.with_ipopt}.get(
                name
            )
            seconds = timed(make or partial(peers.with_osqp, seconds=1.1 * patience), qp, cost, patience)
            times[name] = min(times.get(name, np.inf), seconds)
    return times


def main(*chosen: str) -> None:
    names = ["PIQP", *(name for name in ("Clarabel", "OSQP", "IPOPT") if not chosen or name in chosen)]
    rows, ratios = [], {100: [], 1000: [], 10_000: []}
    for name, (model, statement) in cases().items():
        for steps, found in ratios.items():
            mesh, repeats = {"steps": steps, "scheme": "euler"}, 150 if steps == 100 else 7
            solution = model.solve("splitting", **mesh)
            solve = partial(model.solve, "splitting", **mesh, tol=1e-6)
            assert solve().status == "optimal" and abs(solve().cost - solution.cost) <= 1e-6 * solution.cost
            job = prepare(model, "splitting", **mesh, tol=1e-6)
            ours = best_time(partial(job.backend.solve, job.problem, job.request), repeats)
            whole = best_time(solve, repeats)
            times = race(statement, steps, solution.cost, names)
            found.append(min(times.values()) / np.array([ours, whole]))
            cells = [1e3 * seconds if np.isfinite(seconds) else "-" for seconds in times.values()]
            rows.append([name, steps, 1e3 * ours, 1e3 * whole, *cells, *found[-1]])
    ratio = ["Fastest peer / backend", "Fastest peer / m.solve"]
    table(["Model", "Steps", "Backend, ms", "m.solve", *names, *ratio], rows)
    groups = {**ratios, "all": np.concatenate(list(ratios.values()))}
    table(
        ["Geometric mean, at steps", *ratio],
        [[k, *np.exp(np.log(r).mean(axis=0))] for k, r in groups.items()],
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
