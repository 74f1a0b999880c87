"""The node routines, run over one stage of a grid, over given states, or along a path."""

from __future__ import annotations

import math
from typing import Any

from ocdsl.compiler.interpolation import kernel
from ocdsl.compiler.problem import Array

from .node import solve_node, total, worst_miss
from .node_update import DEPENDENT, linearise, respect_rows, update_node


@kernel
def _load(node: Any, decision: Array) -> None:
    for i in range(node.m):
        node.u[i] = decision[i]
    for row in range(node.count):
        node.multipliers[row] = decision[node.m + row]


@kernel
def _store(node: Any, decision: Array) -> None:
    for i in range(node.m):
        decision[i] = node.u[i]
    for row in range(node.count):
        decision[node.m + row] = node.multipliers[row]


@kernel
def solve_stage(
    nodes: Array,
    stencils: Array,
    table: Array,
    inputs: Array,
    samples: Array,
    states: Array,
    solve: bool,
    decisions: Array,
    values: Array,
    records: Array,
) -> None:
    """Write each state's record, after solving it if asked. A decision is (controls, multipliers).

    A solve starts from the entry of `decisions` that it replaces, or from its neighbour if that is NaN.
    """
    node, stencil = nodes[0], stencils[0]
    for k in range(len(states)):
        for i in range(node.n):
            inputs[2 + i] = states[k, i]
        if not math.isnan(decisions[k, 0]):
            _load(node, decisions[k])
        if solve:
            values[k] = solve_node(node, stencil, table, inputs, samples)
            if math.isnan(values[k]):
                for i in range(node.m):
                    node.u[i] = samples[0, i]
                for row in range(node.count):
                    node.multipliers[row] = 0.0
            _store(node, decisions[k])
        records[k, 0] = DEPENDENT
        if not math.isnan(values[k]):
            linearise(node, stencil, table, inputs, solve, records[k])


@kernel
def update_stage(
    nodes: Array,
    stencils: Array,
    table: Array,
    inputs: Array,
    samples: Array,
    states: Array,
    old: Array,
    records: Array,
    decisions: Array,
    values: Array,
    counts: Array,
) -> None:
    """Update each state from its `old` decision and its record."""
    node, stencil = nodes[0], stencils[0]
    for k in range(len(states)):
        for i in range(node.n):
            inputs[2 + i] = states[k, i]
        _load(node, old[k])
        values[k] = update_node(node, stencil, table, inputs, samples, records[k], counts)
        _store(node, decisions[k])


@kernel
def decide(
    nodes: Array,
    stencils: Array,
    inputs: Array,
    samples: Array,
    clocks: Array,
    tables: Array,
    new_tables: Array,
    starts: Array,
    first: int,
    follow: bool,
    states: Array,
    record: Array,
    counts: Array,
    results: Array,
) -> None:
    """The policy at some states of stage `first`; or, with `follow`, from `states[0]` to the end.

    `nodes` and `inputs` have one row for the solved problem, and a second one if the policy is an update
    of it to `new_tables`. A row of `results` is (the value, the rows' miss, the record's verdict, the
    decision, the control that a full look-ahead on the new table would choose).
    """
    stencil, updated = stencils[0], len(nodes) > 1
    for k in range(len(results)):
        stage = first + k * follow
        node, nearest = nodes[0, int(stage == len(starts) - 1)], 0
        n, m = node.n, node.m
        for side in range(len(nodes)):
            inputs[side, 0], inputs[side, 1] = clocks[stage, 0], clocks[stage, 1]
            for i in range(n):
                inputs[side, 2 + i] = states[k, i]
        for i in range(n):
            axis = stencil.axes[i]
            place = (states[k, i] - axis.lower) * axis.per_length + 0.5
            nearest += axis.stride * (int(min(place, axis.count - 1.0)) if place > 0 else 0)
        for i in range(m):
            node.u[i] = starts[stage, nearest, i]
        for row in range(node.count):
            node.multipliers[row] = 0.0
        table, arguments, decision = tables[stage + 1], inputs[0], results[k, 3:]
        value = solve_node(node, stencil, table, arguments, samples)
        record[0] = DEPENDENT
        if not math.isnan(value):
            linearise(node, stencil, table, arguments, not math.isnan(value), record)
        _store(node, decision)
        if updated:
            node, table, arguments = nodes[1, int(stage == len(starts) - 1)], new_tables[stage + 1], inputs[1]
            _load(node, decision)
            value = update_node(node, stencil, table, arguments, samples, record, counts)
            _store(node, decision)
            respect_rows(node, stencil, table, arguments)
            for i in range(m):
                decision[i] = node.u[i]
            if follow:
                solve_node(node, stencil, table, arguments, samples)
        for i in range(m):
            decision[m + node.count + i], arguments[2 + n + i] = node.u[i], decision[i]
        total(node, stencil, table, arguments)
        results[k, 0], results[k, 1], results[k, 2] = value, worst_miss(node), record[0]
        if follow:
            for i in range(n):
                states[k + 1, i] = node.after[i]
