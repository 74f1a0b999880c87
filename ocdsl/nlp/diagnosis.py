"""Why a solve failed, in the user's names: an undefined expression, or the constraints that conflict."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.compiler.analysis.structure import quote
from ocdsl.compiler.problem import Box, Constraint, Layout, Problem, stack
from ocdsl.compiler.sx import depends, symbols_used, walk
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.estimates import algebraic_equations
from ocdsl.numerics.initialization.scaling import Scales
from ocdsl.numerics.initialization.starting import durations, undefined_rows

from .runner import Runner

_SINGULAR = 1e-4  # of the usual determinant: at a double root, the solver leaves the root of its tolerance
_MOST_SOLVES = 30  # with more conditions than this, they are dropped in groups


def index_problems(problem: Problem) -> list[str]:
    """Why the algebraic equations do not determine the algebraic variables, if they do not."""
    if not problem.nz:
        return []
    z, names = problem.u[problem.nu - problem.nz :], problem.controls.labels[problem.nu - problem.nz :]
    reasons = []
    for phase in problem.phases:
        residual, _, owners = stack([c for c in phase.path if c.algebraic])
        slopes = ca.jacobian(residual, z)
        if not owners or _generic_rank(slopes) == len(owners):
            continue
        idle = [c.label for i, c in enumerate(owners) if not depends(residual[i], z)]
        missing = [name for name, used in zip(names, symbols_used(residual, z), strict=True) if not used]
        labels = ", ".join(map(repr, dict.fromkeys(idle or [c.label for c in owners])))
        reasons.append(
            f"the DAE has an index above 1: {labels} cannot be solved for {', '.join(missing or names)}. "
            "Differentiate the equation in time (with expr.dot) until that appears, and keep the original "
            "as a condition on the start"
        )
    return list(dict.fromkeys(reasons))


def index_rises(problem: Problem, trajectory: Trajectory, p: Array) -> float | None:
    """The first time at which the Jacobian of the algebraic equations changes its sign or all but
    vanishes."""
    for phase, arc in enumerate(trajectory.arcs if problem.nz else ()):
        rows = (
            slice(1, None)
            if trajectory.scheme == "radau"
            else slice(None, None if trajectory.collocated else -1)
        )
        t = arc.t[rows]
        slopes = algebraic_equations(problem, phase)(t[:, None], arc.x[rows], arc.u[rows], trajectory.w, p)[1]
        if slopes.shape[1] == problem.nz**2 and np.isfinite(slopes).all():
            signs, logs = np.linalg.slogdet(slopes.reshape(-1, problem.nz, problem.nz))
            singular = (signs != signs[0]) | (logs < np.median(logs) + np.log(_SINGULAR)) | (signs == 0)
            if singular.any():
                return float(t[singular.argmax()])
    return None


def _generic_rank(matrix: ca.SX) -> int:
    """The rank at random points, or that of the pattern where the matrix is not defined at any of them."""
    symbols = ca.vertcat(ca.SX(0, 1), *ca.symvar(matrix))
    function, random = ca.Function("slopes", [symbols], [matrix]), np.random.default_rng(0)
    samples = [
        np.array(function.call([random.uniform(0.1, 1, symbols.numel()) * s])[0]) for s in (1, 1, 30, 1e3)
    ]
    ranks = []
    for sample in (s for s in samples if np.isfinite(s).all()):
        for axis in (1, 0):  # units must not pass for a lack of rank
            sample = sample / np.maximum(np.abs(sample).max(axis, keepdims=True), 1e-300)
        ranks.append(int(np.linalg.matrix_rank(sample)))
    return max(ranks, default=ca.sprank(matrix.sparsity()))


def undefined(problem: Problem, trajectory: Trajectory, p: Array) -> str | None:
    """The innermost expression that has no value or no slope on a trajectory, and when."""
    w = trajectory.w
    for phase, arc, mask in zip(
        problem.phases, trajectory.arcs, undefined_rows(problem, trajectory, p), strict=True
    ):
        mask[0] &= not mask[1:].any()  # a fixed start needs no slope, so it is the last suspect
        if mask.any():
            k = int(mask.argmax())
            parts = [
                (f"the dynamics of {name}", phase.dynamics[i]) for i, name in enumerate(problem.states.labels)
            ]
            parts += [("an integral", phase.integrands), *((repr(c.label), c.residual) for c in phase.path)]
            values = [arc.t[k], arc.x[k], arc.u[k], w, p]
            if found := _culprit(parts, problem.stage_arguments, values, slopes=k > 0):
                return f"{found} at t = {arc.t[k]:.6g}"
    rows = [
        (trajectory.arcs[a.phase], round(a.fraction * (len(trajectory.arcs[a.phase].t) - 1)))
        for a in problem.points
    ]
    x, u = np.concatenate([arc.x[k] for arc, k in rows]), np.concatenate([arc.u[k] for arc, k in rows])
    parts = [("the cost", problem.objective), *((repr(c.label), c.residual) for c in problem.constraints)]
    parts = [(name, part) for name, part in parts if not depends(part, problem.q, problem.s)] or parts
    return _culprit(parts, problem.boundary_arguments, [x, u, 1.0, 1.0, w, p], slopes=True)


def _culprit(parts: list[tuple[str, ca.SX]], symbols: list[ca.SX], values: list, slopes: bool) -> str | None:
    for name, expression in parts:
        nodes = [node for node in walk(expression) if node.n_dep()]
        if not nodes:
            continue
        column = ca.vertcat(*nodes)
        unknowns = ca.vertcat(*symbols[:-1])
        change = ca.jtimes(column, unknowns, ca.SX.ones(unknowns.numel()))
        results = ca.Function("nodes", symbols, [column, ca.densify(change)]).call(values)
        for result, fault in zip(
            results[: 1 + slopes], ("is not a finite number", "has no derivative"), strict=False
        ):
            bad = ~np.isfinite(np.array(result).ravel())
            if bad[-1] or (bad.any() and expression.numel() > 1):
                return f"{quote(nodes[int(bad.argmax())])}, in {name}, {fault}"
    return None


@dataclass(frozen=True)
class _Condition:
    kind: str
    name: str

    def __str__(self) -> str:
        texts = {"final": "the final value of {}", "bounds": "the bounds on {}", "constraint": "{!r}"}
        return texts[self.kind].format(self.name)


def _conditions(problem: Problem, p: Array) -> list[_Condition]:
    """What could be given up, besides the dynamics and the start."""
    found = []
    boxes = [(problem.statics, problem.static_box)]
    for phase in problem.phases:
        boxes += [(problem.states, phase.state_box), (problem.controls, phase.control_box)]
    for layout, box in boxes:
        bounded = np.logical_or(*np.isfinite(box.at(p)))
        found += [_Condition("bounds", block.name) for block in layout if bounded[block.slice].any()]
    labelled = [*(c for a in problem.phases for c in a.path if not c.algebraic), *problem.constraints]
    found += [_Condition("constraint", constraint.label) for constraint in labelled]
    narrower = _narrower_end(problem, p)
    found += [_Condition("final", block.name) for block in problem.states if narrower[block.slice].any()]
    return list(dict.fromkeys(found))


def _narrower_end(problem: Problem, p: Array) -> Array:
    return np.logical_or(*np.not_equal(problem.final.at(p), problem.phases[-1].state_box.at(p)))


def _without(problem: Problem, dropped: set[_Condition], p: Array) -> Problem:
    """The problem with no cost, and without some conditions."""

    def named(layout: Layout, kind: str) -> Array:
        return np.repeat(
            [_Condition(kind, b.name) in dropped for b in layout], [b.size for b in layout]
        ).astype(bool)

    def opened(box: Box, mask: Array, floor: Array | float = -np.inf) -> Box:
        lower, upper = box.at(p)
        lower, upper = np.where(mask, np.minimum(floor, lower), lower), np.where(mask, np.inf, upper)
        return Box(ca.SX(lower), ca.SX(upper), box.p)

    def kept(constraints: tuple[Constraint, ...]) -> tuple[Constraint, ...]:
        return tuple(
            c for c in constraints if c.algebraic or _Condition("constraint", c.label) not in dropped
        )

    states, controls = named(problem.states, "bounds"), named(problem.controls, "bounds")
    phases = tuple(
        replace(
            a,
            path=kept(a.path),
            state_box=opened(a.state_box, states),
            control_box=opened(a.control_box, controls),
        )
        for a in problem.phases
    )
    loose = named(problem.states, "final") | ~_narrower_end(problem, p)
    final = np.where(loose, phases[-1].state_box.at(p), problem.final.at(p))
    floor = np.where(durations(problem), 1e-3 * problem.static_box.at(p)[0], -np.inf)
    return replace(
        problem,
        phases=phases,
        objective=ca.SX(0),
        constraints=kept(problem.constraints),
        final=Box(ca.SX(final[0]), ca.SX(final[1]), problem.p),
        static_box=opened(problem.static_box, named(problem.statics, "bounds"), floor),
        _cache={},
    )


def conflict(runner: Runner, grid: Grid, start: Trajectory, scales: Scales) -> str:
    """The conditions that cannot hold together: each is dropped for good if the rest still conflict."""
    conditions, dropped = _conditions(runner.problem, runner.p), set[_Condition]()
    size = max(1, -(-len(conditions) // _MOST_SOLVES))
    for first in range(0, len(conditions), size):
        if runner.stop:
            break
        trial = dropped | set(conditions[first : first + size])
        relaxed = replace(runner, problem=_without(runner.problem, trial, runner.p))
        if relaxed.run(grid, start, scales, max_iterations=200).outcome.status is Status.infeasible:
            dropped = trial
    names = [str(condition) for condition in conditions if condition not in dropped]
    if not names:
        return "The dynamics cannot be met from the start"
    listed = "; ".join(names[:12]) + (f"; and {len(names) - 12} more" if len(names) > 12 else "")
    verdict = "these conflict" if len(names) > 1 else "this cannot hold"
    return f"From this start and with these dynamics, {verdict}: {listed}"
