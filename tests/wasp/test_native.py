"""The translated kernels and the vector code, against Python, CasADi and another backend."""

from __future__ import annotations

import ctypes
import math

import casadi as ca
import numpy as np
import pytest

import ocdsl as oc
from ocdsl.compiler.tape import BINARY, UNARY, Tape
from ocdsl.numerics.native.lanes import LANES, NativeLanes
from ocdsl.numerics.native.translator import translate
from ocdsl.numerics.native.workspace import Layout, Rows, Size, Vector, Workspace, padded

LIMIT = 0.5


class Scratch(Workspace):
    count: Size
    calls: int
    matrix: Rows
    sums: Vector


def positive(w: Scratch, i: int) -> bool:
    w.calls += 1
    return w.sums[i] > 0


def kernel(w: Scratch, factor: float) -> float:
    total, i = 0.0, 0
    for k in range(w.count - 1, -1, -1):
        w.matrix[k] = np.maximum(abs(w.matrix[k]) * factor - w.matrix[0, 1], -w.matrix[k]) / 2
        w.sums[k] = w.matrix[k].sum() - 9 * w.matrix[k].max()
    while True:
        i += 1
        if not i < w.count:
            break
        if i == 2 or -LIMIT < w.sums[i] <= LIMIT and positive(w, i):
            continue
        total += math.sqrt(abs(w.sums[i])) ** -0.2 if positive(w, i) else min(i, w.sums[i], math.inf) / 3
    return total


@pytest.mark.parametrize("columns", [3, 17])
def test_a_translated_kernel_does_what_python_does(columns):
    w = Scratch(Layout(Scratch, padded(columns), {"matrix": 30, "sums": 30}))
    w.count, w.matrix[:] = 30, np.random.default_rng(0).standard_normal(w.matrix.shape)
    other = w.copy()
    assert translate([kernel], Scratch, w.layout.width).kernel(w.address, 0.7) == pytest.approx(
        kernel(other, 0.7)
    )
    assert w.matrix == pytest.approx(other.matrix) and w.calls == other.calls > 0


def test_every_operation_gives_casadis_value_in_every_lane():
    a, b = ca.SX.sym("a"), ca.SX.sym("b")
    known = {name: getattr(ca, f"OP_{name.upper()}", None) for name in UNARY + BINARY}
    results = [ca.SX.unary(op, b) if n in UNARY else ca.SX.binary(op, b, a) for n, op in known.items() if op]
    function = ca.Function("all", [a, b], [ca.vertcat(*results)])
    native, inputs = NativeLanes(Tape.of(function), 1), np.array([0.7, -1.5, -0.4, 0, 0.3, 0.7, 1, 1.2, 9])
    outputs = np.empty((len(results), LANES))
    ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(native.address)(
        inputs.ctypes.data, outputs.ctypes.data
    )
    np.testing.assert_allclose(outputs, function(0.7, inputs[None, 1:]).full(), 1e-14)


def random_program(seed):
    """Convex, with bounds, a mixed constraint, an end, and kinks, of which some bind."""
    random = np.random.default_rng(seed)
    n, count = int(random.integers(2, 6)), int(random.integers(1, 4))
    m = oc.Model("random", stages=int(random.integers(6, 25)))
    x = m.state("x", initial=random.uniform(-1, 1, n), bounds=(-2, 2))
    u = m.control("u", size=count, bounds=(-1, 1))
    A = np.linalg.qr(random.standard_normal((n, n)))[0] * random.uniform(0.8, 1.0)
    m.dynamics(x.next == A @ x + 0.5 * random.standard_normal((n, count)) @ u)
    m.subject_to(u[0] + 0.3 * x[1] <= 0.6, x[0].final == 0.1)
    aim, kinks = random.uniform(-3, 3, n), random.uniform(0, 2, 3) * (random.random(3) < 0.6)
    cost = oc.sum((x - aim) ** 2) + random.uniform(0.01, 1) * u @ u + kinks[0] * abs(u[0])
    m.minimize(
        oc.sum_over_time(cost + 10 * kinks[1] * oc.maximum(x[0], 0.2) - kinks[2] * oc.minimum(x[1], u[0]))
    )
    return m


@pytest.mark.parametrize("seed", range(8))
def test_one_quadratic_program_solves_a_convex_model(seed):
    m = random_program(seed)
    ours, theirs = m.solve("wasp", pure=True), m.solve("casadi", tol=1e-10)
    assert ours.status == "optimal" and ours.stats["iterations"] <= 2
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-6)
