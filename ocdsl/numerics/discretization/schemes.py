"""The schemes that turn dynamics into a discrete problem. Every backend and the audit share them.

The step schemes hold the control constant on an interval. A discrete-time model has the one scheme
``"discrete"``, with h = 1. The collocation schemes are Runge-Kutta tableaus over all rows of an interval.

A step reads data that jump at its ends from its own side. Where the time of a jump moves with the unknowns,
an explicit step is cut in two at it, so that the result has a derivative with respect to that time.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from numpy.polynomial import legendre

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.time_data import (
    has_sides,
    jumps_read_at,
    margin_of,
    moving_switches,
    one_sided,
    switch_fractions,
)
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.sx import sparse_solve

STEP_SCHEMES = ("euler", "heun", "implicit_euler", "rk4")
COLLOCATION_SCHEMES = ("trapezoid", "hermite_simpson", "radau")
NEWTON_STEPS = 6  # fixed, as a graph has no loops; quadratic convergence needs no more


def rates(problem: Problem, phase: int = 0, side: int = 0) -> ca.Function:
    """(t, x, u, w, p) -> (dynamics, discounted integrands).

    With a `side` of -1 or 1, data that jump at t are read just before or just after it.
    """

    def build() -> ca.Function:
        weight = 1 if problem.discount.is_zero() else ca.exp(-problem.discount * problem.t)
        this = problem.phases[phase]
        both = one_sided(problem, ca.vertcat(this.dynamics, weight * this.integrands), side)
        return problem.stage_function(*ca.vertsplit(both, [0, problem.nx, both.numel()]))

    side = side if side and has_sides(problem, phase) else 0
    return problem.cached(("rates", phase, side), build)


def step(problem: Problem, scheme: str, quadrature: str | None = None, phase: int = 0) -> ca.Function:
    """(t, h, x, u, w, p) -> (the next state, what the interval adds to q), for a step scheme.

    Call it on SX arguments to inline it; with a number for h, what depends on h alone folds away.
    Implicit Euler is solved inside: exactly if the dynamics are linear in x, else by Newton steps.
    """

    def build() -> ca.Function:
        t, x, u, w, p = problem.stage_arguments
        h = ca.SX.sym("h")
        end = _implicit_euler(problem, phase, h) if scheme == "implicit_euler" else None
        after, gain = _advance(problem, scheme, quadrature, phase, h, end)
        outputs = [ca.densify(after if end is None else end), ca.densify(gain)]
        return ca.Function("step", [t, h, x, u, w, p], outputs, {"cse": True})

    return problem.cached(("step", scheme, quadrature, phase), build)


def defect(problem: Problem, scheme: str, quadrature: str | None = None, phase: int = 0) -> ca.Function:
    """(t, h, x, x_next, u, w, p) -> (the step's residual, what the interval adds to q).

    The residual is what the scheme gives minus x_next. This is the form for an NLP: no equation is
    solved inside, so it stays sparse for implicit Euler too.
    """

    def build() -> ca.Function:
        t, x, u, w, p = problem.stage_arguments
        h, end = ca.SX.sym("h"), ca.SX.sym("x_next", problem.nx)
        after, gain = _advance(problem, scheme, quadrature, phase, h, end)
        outputs = [ca.densify(after - end), ca.densify(gain)]
        return ca.Function("defect", [t, h, x, end, u, w, p], outputs, {"cse": True})

    return problem.cached(("defect", scheme, quadrature, phase), build)


def _advance(
    problem: Problem, scheme: str, quadrature: str | None, phase: int, h: ca.SX, end: ca.SX | None
) -> tuple[ca.SX, ca.SX]:
    t, x, u, w, p = problem.stage_arguments
    if scheme in ("euler", "heun", "rk4") and moving_switches(problem, phase):
        return _advance_in_parts(problem, scheme, quadrature, phase, h)

    def at(fraction: float, state: ca.SX) -> list[ca.SX]:
        side = round(1 - 2 * fraction)
        return rates(problem, phase, side).call([t + fraction * h, state, u, w, p])  # type: ignore[no-any-return]

    return _one_step(at, scheme, quadrature, x, h, end)


def _one_step(
    at: Callable[[float, ca.SX], list[ca.SX]],
    scheme: str,
    quadrature: str | None,
    x: ca.SX,
    h: ca.SX,
    end: ca.SX | None,
) -> tuple[ca.SX, ca.SX]:
    """`at` gives the rates at a fraction of the step."""
    f1, l1 = at(0, x)
    if scheme == "discrete":
        return f1, l1
    if scheme == "euler":
        return x + h * f1, h * l1
    if scheme == "rk4":
        f2, l2 = at(0.5, x + h / 2 * f1)
        f3, l3 = at(0.5, x + h / 2 * f2)
        f4, l4 = at(1, x + h * f3)
        after, gain = x + h / 6 * (f1 + 2 * (f2 + f3) + f4), h / 6 * (l1 + 2 * (l2 + l3) + l4)
    elif scheme in ("heun", "implicit_euler"):
        after = x + h / 2 * (f1 + at(1, x + h * f1)[0]) if scheme == "heun" else x + h * at(1, end)[0]
        gain = h / 2 * (l1 + at(1, after if end is None else end)[1])
    else:
        raise ValueError(f"{scheme!r} is not a step scheme")
    return after, h * l1 if quadrature == "left" else gain


def _advance_in_parts(
    problem: Problem, scheme: str, quadrature: str | None, phase: int, h: ca.SX
) -> tuple[ca.SX, ca.SX]:
    """One step up to the first jump in time, one from the last, and one between them."""
    t, x, u, w, p = problem.stage_arguments
    reading, gap = ca.SX.sym("reading"), margin_of(problem, t + h)
    both = ca.vertcat(*rates(problem, phase).call([t, x, u, w, p]))
    both = ca.vertsplit(jumps_read_at(both, t, reading, x, u), [0, problem.nx, both.numel()])
    function = ca.Function("part", [reading, t, x, u, w, p], [ca.densify(each) for each in both])
    cuts = [0, *switch_fractions(problem, phase, h), 1]
    state, total = x, ca.SX.zeros(problem.nq)
    for i, (first, last) in enumerate(pairwise(cuts)):
        start, length = t + first * h, (last - first) * h
        # A part of no length must still read its own side, or the derivative would mix the two.
        middle = start + length / 2
        middle = ca.fmin(middle, start + length - gap) if i == 0 else middle
        middle = ca.fmax(middle, start + gap) if i == len(cuts) - 2 else middle

        def at(fraction: float, y: ca.SX, clock: Any = (middle, start, length)) -> list[ca.SX]:
            return function.call([clock[0], clock[1] + fraction * clock[2], y, u, w, p])  # type: ignore[no-any-return]

        state, gain = _one_step(at, scheme, quadrature, state, length, None)
        total += gain
    return state, total


def _implicit_euler(problem: Problem, phase: int, h: ca.SX) -> ca.SX:
    t, x, u, w, p = problem.stage_arguments
    y = ca.SX.sym("y", problem.nx)
    rate = rates(problem, phase, -1).call([t + h, y, u, w, p])[0]
    jacobian = ca.SX.eye(problem.nx) - h * ca.jacobian(rate, y)
    if not ca.depends_on(jacobian, y):
        return sparse_solve(jacobian, x + h * ca.substitute(rate, y, ca.SX.zeros(problem.nx)))
    newton = ca.Function("newton", [y, t, h, x, u, w, p], [y - sparse_solve(jacobian, y - x - h * rate)])
    end = x
    for _ in range(NEWTON_STEPS):
        end = newton(end, t, h, x, u, w, p)
    return end


@dataclass(frozen=True, eq=False)
class Tableau:
    """One interval of a collocation scheme, with rows 0 to d at the fractions `nodes`.

    Row i + 1 of the state is ``x[0] + h * matrix[i] @ f``, where f holds the dynamics at all d + 1 rows,
    and the interval adds ``h * matrix[-1] @ integrands`` to q.
    """

    nodes: Array
    matrix: Array
    first_control: int
    """The control is the polynomial through the rows from this one on. Radau leaves out row 0."""


@cache
def tableau(scheme: str, degree: int = 3) -> Tableau:
    """The tableau of a collocation scheme. Only ``"radau"`` (Radau IIA) has a choice of degree."""
    first = int(scheme == "radau")
    if scheme == "radau":
        roots = np.sort(legendre.legroots([0.0] * (degree - 1) + [1.0, -1.0]).real)
        nodes = np.concatenate([[0.0], (roots[:-1] + 1) / 2, [1.0]])
    else:
        nodes = np.linspace(0, 1, {"trapezoid": 2, "hermite_simpson": 3}[scheme])
    gauss, weights = legendre.leggauss(len(nodes))
    matrix = np.zeros((len(nodes) - 1, len(nodes)))
    for i, end in enumerate(nodes[1:]):
        matrix[i, first:] = end / 2 * weights @ lagrange_basis(nodes[first:], end * (gauss + 1) / 2)
    return Tableau(nodes, matrix, first)


def lagrange_basis(nodes: Array, at: Array) -> Array:
    """The Lagrange polynomials of `nodes` (columns) at some places (rows)."""
    basis, gaps = np.ones((len(at), len(nodes))), nodes[:, None] - nodes + np.eye(len(nodes))
    for k, other in enumerate(nodes):
        factors = (at[:, None] - other) / gaps[:, k]
        factors[:, k] = 1.0
        basis *= factors
    return basis
