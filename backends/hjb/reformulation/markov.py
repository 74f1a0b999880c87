"""A model as one phase whose cost to go depends on the time and the state alone.

What it must remember becomes a hidden state: an integral that is bounded, or a static unknown. What would
take too many axes is held at its value on a reference path.
"""

from collections.abc import Callable
from dataclasses import replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backends.hjb.setup.form import box_rows, pick, summands
from ocdsl.compiler.analysis.structure import JUMPS, find, is_polynomial, structure
from ocdsl.compiler.problem import Box, Constraint, Layout, Phase, Point, Problem, stack
from ocdsl.compiler.sx import column, depends, rows_depending, symbols_named, symbols_used
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.results.verification.audit import at_points

from .record import Change, Reformulation

_MOST_AXES = 4  # with more, a default grid has under ten nodes on each


def markovian(
    model: Problem, p: Array, reference: Callable[[], Trajectory], hold_horizon: bool = False
) -> Reformulation:
    """`reference` is called only if a value is needed from it. The phases must not jump."""
    if (bounded := _with_peaks_bounded(model)) is not model:
        found = markovian(bounded, p, reference, hold_horizon)
        change = Change("it bounds a maximum over time", "a bound on a maximum as a constraint at all times")
        return replace(found, model=model, changes=(change, *found.changes))
    needs = _Needs(model, p, hold_horizon)
    if not needs.changes:
        return Reformulation.none(model)
    path = reference() if needs.reference else None
    free = pick(model.w, needs.horizon)
    statics = ca.SX(model.w)
    for i in np.flatnonzero(needs.held).tolist():
        assert path is not None
        statics[i] = path.w[i]
    ends = model.phase_times(np.ones(model.nw) if path is None else path.w, p)
    phase = _mapped(_one_phase(model, ends), lambda e: ca.substitute(e, model.w, statics))
    phase, controls, kept, unsolved = _without_equalities(model, phase)

    labels = [f"(integral {i + 1})" for i in np.flatnonzero(needs.integrals)]
    sums, constants = symbols_named(labels), pick(model.w, needs.as_states)
    labels += _named(model.statics.labels, needs.as_states)
    hidden = column([sums, constants])
    rates = ca.exp(-model.discount * model.t) * pick(phase.integrands, needs.integrals)
    rates = column([rates, ca.SX.zeros(constants.numel())]) + model.discrete * hidden

    def widened(box: Box, of_sums: float) -> Box:
        lower, upper = (
            pick(side, needs.as_states) for side in (model.static_box.lower, model.static_box.upper)
        )
        reach = ca.SX(np.full(sums.numel(), of_sums))
        return Box(column([box.lower, -reach, lower]), column([box.upper, reach, upper]), box.p)

    initial, points = model.initial, _points(model, ends, hidden.numel(), int(kept.sum()))
    objective, constraints = model.objective, model.constraints
    if path is not None:
        _, x, u = at_points(model, path)
        start = [ca.if_else(ca.SX(1.0 * needs.start), x[0], side) for side in (initial.lower, initial.upper)]
        initial = Box(start[0], start[1], model.p)
        old = column([pick(model.points[0].x, needs.start), model.point_controls, model.w])
        new = column([ca.SX(x[0, needs.start]), ca.SX(u.ravel()), statics])
        objective = ca.substitute(objective, old, new)
        constraints = tuple(replace(c, residual=ca.substitute(c.residual, old, new)) for c in constraints)

    def at_its_point(term: ca.SX) -> ca.SX:
        point = next((point for point in points[2:] if depends(term, point.x)), points[1])
        now, last = (pick(each.x, np.arange(each.x.numel()) >= model.nx) for each in (point, points[1]))
        new = column([*ca.vertsplit(last)[: sums.numel()], *ca.vertsplit(now)[sums.numel() :]])
        return ca.substitute(term, column([pick(model.q, needs.integrals), constants]), new)

    def still_open(c: Constraint) -> Constraint:
        rows = column(map(at_its_point, ca.vertsplit(ca.densify(c.residual))))
        unknowns = column([*(point.x for point in points[1:]), free, model.s])
        return replace(c, residual=pick(rows, rows_depending(rows, unknowns)))

    problem = replace(
        model,
        states=Layout.of([*((b.name, b.shape) for b in model.states), *((label, ()) for label in labels)]),
        controls=Layout.of((label, ()) for label in _named(model.controls.labels, kept)),
        statics=Layout.of((label, ()) for label in _named(model.statics.labels, needs.horizon)),
        x=column([model.x, hidden]),
        u=pick(model.u, kept),
        w=free,
        phases=(
            replace(
                phase, dynamics=column([phase.dynamics, rates]), state_box=widened(phase.state_box, np.inf)
            ),
        ),
        points=points,
        objective=ca.sum1(column(map(at_its_point, summands(objective, model.point_states)))),
        constraints=tuple(map(still_open, constraints)),
        initial=widened(initial, 0.0),
        final=widened(model.final, np.inf),
        static_box=_picked(model.static_box, needs.horizon),
        control_values=tuple(model.control_values[j] for j in np.flatnonzero(kept)),
        nz=0,
        guesses={},
        _cache={},
    )
    changes = (*needs.changes, *unsolved)
    return Reformulation(model, problem, changes, controls, kept, statics, np.full(model.nx, np.nan), {})


class _Needs:
    """What a model has that a value function cannot see, as masks, and what will be done about each."""

    def __init__(self, model: Problem, p: Array, hold_horizon: bool) -> None:
        phases, rows = model.phases, stack(model.constraints)[0]
        running = column(e for a in phases for e in (a.dynamics, a.integrands, a.peaks, stack(a.path)[0]))
        durations, boundary = column(phase.duration for phase in phases), column([model.objective, rows])
        timing = symbols_used(durations, model.w)
        stops = len(phases) == 1 and len(model.points) == 2 and durations.is_symbolic() and not hold_horizon
        self.horizon = timing & bool(stops and not depends(running, pick(model.w, timing)))

        self.integrals = symbols_used(rows, model.q)
        if structure(model).additive is None and model.nq:
            weights = ca.densify(ca.gradient(model.objective, model.q))
            self.integrals |= rows_depending(weights, column(model.boundary_arguments[:-1]))
            self.integrals |= symbols_used(column(find(model.objective, JUMPS, model.q)), model.q)
        axes = model.nx + model.ns + self.integrals.sum() + (~timing).sum()
        self.as_states = ~timing & (axes <= _MOST_AXES or not model.nu)  # else the grid would decide nothing
        self.held = ~(self.horizon | self.as_states)
        self.start = symbols_used(boundary, model.points[0].x) & ~np.equal(*model.initial.at(p))
        reads_controls = depends(boundary, model.point_controls)
        self.reference = self.held.any() or self.start.any() or reads_controls

        def held(reason: str, what: str) -> Change:
            return Change(reason, f"{what} held as on the pilot's path", exact=False)

        def listed(mask: Array, layout: Layout = model.statics) -> str:
            return ", ".join(_named(layout.labels, mask))

        bounded = [c.label for c in model.constraints if depends(c.residual, model.q)]
        statics, starts = (
            f"it has static unknowns ({listed(~self.horizon)})",
            listed(self.start, model.states),
        )
        options = [
            (len(phases) > 1, Change("it has phases", "the phases as one", exact=False)),
            (self.as_states.any(), Change(statics, f"an axis for {listed(self.as_states)}")),
            (self.held.any(), held(statics, listed(self.held))),
            (
                self.start.any(),
                held(f"it reads the start of {starts}, which is free", f"the start of {starts}"),
            ),
            (reads_controls, held("it reads a control at an instant", "controls at instants")),
            *((True, Change(f"{label} bounds an integral", f"an axis for {label}")) for label in bounded),
            (
                self.integrals.any() and not bounded,
                Change(
                    "the cost is not a weighted sum of integrals and final terms", "axes for the integrals"
                ),
            ),
            *(
                (
                    c.equality,
                    Change(f"{c.label} is an equality at all times", f"{c.label} put into the steps"),
                )
                for c in phases[0].path
                if len(phases) == 1
            ),
        ]
        self.changes = [change for applies, change in options if applies]


def _with_peaks_bounded(model: Problem) -> Problem:
    """The model with each constraint ``maximum over time <= data`` as a path constraint, if it has one."""
    if len(model.phases) > 1 or not model.ns:
        return model
    (phase,), moved = model.phases, []
    for c in model.constraints:
        row, others = c.residual, (model.point_states, model.point_controls, model.q, model.w)
        if row.numel() == 1 == symbols_used(row, model.s).sum() and not (c.equality or depends(row, *others)):
            factor = ca.sum2(ca.jacobian(row, model.s))
            moved += (
                [c] if factor.is_constant() and float(factor) > 0 and is_polynomial(row, 1, model.s) else []
            )
    if not moved:
        return model
    path = [replace(c, residual=ca.substitute(c.residual, model.s, phase.peaks)) for c in moved]
    constraints = tuple(c for c in model.constraints if c not in moved)
    read = symbols_used(column([model.objective, stack(constraints)[0]]), model.s)
    phase = replace(phase, path=(*phase.path, *path), peaks=pick(phase.peaks, read))
    return replace(model, phases=(phase,), constraints=constraints, s=pick(model.s, read), _cache={})


def _named(labels: tuple[str, ...], mask: Array) -> list[str]:
    return [labels[i] for i in np.flatnonzero(mask)]


def _picked(box: Box, mask: Array) -> Box:
    return Box(pick(box.lower, mask), pick(box.upper, mask), box.p)


def _mapped(phase: Phase, change: Callable[[ca.SX], ca.SX]) -> Phase:
    parts = {name: change(getattr(phase, name)) for name in ("duration", "dynamics", "integrands", "peaks")}
    return replace(phase, **parts, path=tuple(replace(c, residual=change(c.residual)) for c in phase.path))


def _points(model: Problem, ends: Array, hidden: int, controls: int) -> tuple[Point, ...]:
    """The model's points within the one phase, and one where each phase ends, so that a node lies there."""
    points = [
        *model.points,
        *(Point(i, 1.0, ca.SX.sym("x", model.nx), model.u) for i in range(len(ends) - 2)),
    ]
    shares = (ends - ends[0]) / (ends[-1] - ends[0]) if len(ends) > 2 else np.array([0.0, 1.0])
    return tuple(
        Point(
            0,
            float(np.interp(point.phase + point.fraction, np.arange(len(ends)), shares)),
            column([point.x, ca.SX.sym("hidden", hidden)]),
            ca.SX.sym("u", controls),
        )
        for point in points
    )


def _one_phase(model: Problem, ends: Array) -> Phase:
    """The phases as one whose data switch at the times `ends`."""
    first, *later = model.phases
    if not later:
        return first

    def switched(name: str) -> ca.SX:
        result = getattr(first, name)
        for start, phase in zip(ends[1:], later, strict=False):
            result = ca.if_else(model.t < start, result, getattr(phase, name))
        return result

    def hull(boxes: list[Box]) -> Box:
        lower, upper = boxes[0].lower, boxes[0].upper
        for box in boxes[1:]:
            lower, upper = ca.fmin(lower, box.lower), ca.fmax(upper, box.upper)
        return Box(lower, upper, model.p)

    states, controls = hull([a.state_box for a in model.phases]), hull([a.control_box for a in model.phases])
    path = []
    for phase, start, end in zip(model.phases, ends, [*ends[1:-1], np.inf], strict=False):
        bounds = column(
            [box_rows(phase.state_box, model.x, states), box_rows(phase.control_box, model.u, controls)]
        )
        inside = ca.logic_and(start <= model.t, model.t < end)
        for c in (*phase.path, Constraint(bounds, False, f"the bounds in {phase.name}")):
            path.append(replace(c, residual=ca.if_else(inside, c.residual, 0.0 if c.equality else -1.0)))
    parts = {name: switched(name) for name in ("dynamics", "integrands", "peaks")}
    duration = ca.SX(ends[-1] - ends[0])
    return replace(
        first, **parts, duration=duration, path=tuple(path), state_box=states, control_box=controls
    )


def _without_equalities(model: Problem, phase: Phase) -> tuple[Phase, ca.SX, Array, list[Change]]:
    """Each path equality solved for a control in which it is affine, algebraic variables first.

    Also returns all the controls in terms of those that are kept, a mask of those, and what is left over.
    """
    u, controls, kept = model.u, ca.SX(model.u), np.ones(model.nu, dtype=bool)
    path, unsolved = [c for c in phase.path if not c.equality], {}
    for c in (c for c in phase.path if c.equality):
        for row in ca.vertsplit(ca.densify(c.residual)):
            row = ca.substitute(row, u, controls)
            factors = {
                j: ca.jacobian(row, u[j])
                for j in np.flatnonzero(symbols_used(row, u))[::-1].tolist()
                if model.control_values[j] is None and is_polynomial(row, 1, u[j])
            }
            usable = [j for j, factor in factors.items() if not find(factor, JUMPS, model.t)]
            if usable:  # a factor that is constant cannot vanish
                j = min(usable, key=lambda j: depends(factors[j], model.x, u))
                controls, kept[j] = (
                    ca.substitute(controls, u[j], -ca.substitute(row, u[j], 0) / factors[j]),
                    False,
                )
            else:
                path.append(replace(c, residual=row))
                reason = f"{c.label} is an equality at all times"
                unsolved[c.label] = Change(reason, f"a penalty for {c.label}", exact=False)
    bounds = box_rows(_picked(phase.control_box, ~kept), pick(u, ~kept))
    path.append(Constraint(bounds, False, "the bounds of the controls"))
    phase = replace(phase, path=tuple(path), control_box=_picked(phase.control_box, kept))
    return _mapped(phase, lambda e: ca.substitute(e, u, controls)), controls, kept, list(unsolved.values())
