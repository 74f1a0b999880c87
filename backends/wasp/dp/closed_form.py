"""The first-order update of a node whose active rows stay the same, as straight-line machine code.

The optimality conditions ``gradient + A'mu = 0`` and ``c = 0`` are evaluated at the old solution, but with
the new parameters and the next stage's new table. One product with the stored inverse of their Jacobian
gives the change of the control and the multipliers. The Lagrangian there is the new value to first order
(the envelope theorem), and half the product of residuals and changes is the next term. That term is kept
because it joins the value smoothly to that of the nodes whose active rows change.
"""

import math
from functools import lru_cache

import casadi as ca

from ocdsl.backends.wasp.stages import EQUALITY, OFF
from ocdsl.numerics.native.codegen import Native


@lru_cache(maxsize=32)
def closed_form(n: int, m: int, count: int, bounds: int) -> Native:
    """The code for n states, m controls and `count` rows, of which the first `bounds` are kept exactly.

    It reads the output of "jacobians", the next table's value and gradient, the old decision,
    the record, and the node's limits. It writes the value, NaN if the active rows change, and the decision.
    """
    sym = ca.SX.sym
    jacobians, ahead, costate = sym("jacobians", n + 1 + count, 1 + m), sym("ahead"), sym("costate", n)
    u, mu = sym("u", m), sym("mu", count)
    held, active, left = sym("held"), sym("active", m), sym("left", m)
    transposed = sym("inverse", 2 * m, 2 * m)
    lower, upper, kind, penalty = sym("lower", m), sym("upper", m), sym("kind", count), sym("penalty", count)
    inputs = [jacobians, ahead, costate, u, mu, held, active, left, transposed, lower, upper, kind, penalty]

    lagrangian = ca.vertcat(costate, 1, mu).T @ jacobians[:, 1:]
    rows = [jacobians[n + 1 + j, :] for j in range(count)]
    picked = [sum((active[k] == j) * rows[j][0] for j in range(count)) for k in range(m)]
    residual = ca.vertcat(lagrangian.T - left, *picked)
    change = -transposed.T @ residual
    value = jacobians[n, 0] + ahead + ca.dot(change, residual) / 2
    holds, multipliers = held >= 0, []
    for j, row in enumerate(rows):
        new = mu[j] + sum((active[k] == j) * change[m + k] for k in range(m))
        reached, equality = row[0] + row[1:] @ change[:m], kind[j] == EQUALITY
        free = ca.fmax(reached, -equality * reached) * (kind[j] != OFF) <= 1e-12
        tight = (kind[j] != OFF) * (equality + (new > 0))
        if j < bounds:
            holds *= ca.if_else(new == 0, free, tight)
        else:
            penalised = ca.if_else(new == 0, free, tight * (ca.fabs(new) < penalty[j]))
            holds *= ca.if_else(ca.fabs(mu[j]) >= penalty[j], new * reached >= 0, penalised)
        value += mu[j] * row[0]
        multipliers.append(new)
    controls = ca.fmin(ca.fmax(u + change[:m], lower), upper)
    results = ca.vertcat(ca.if_else(holds, value, math.nan), controls, *multipliers)
    return Native(ca.Function("closed_form", inputs, [results], {"cse": True}), opt_level=2)
