"""Dynamics that jump with the state: a smoothing homotopy finds the modes, and then their switches are
located.

An NLP sees no derivative of a step, so it cannot move a switch. With tanh in place of each step it can, and
the solution shows the sequence of modes: above, below, or sliding on each surface. Each mode then becomes a
phase of free length that ends on its surface, which is the true model. See Stewart and Anitescu, "Optimal
control of systems with discontinuous differential equations" (2010), for why the mesh must resolve the
smoothing.
"""

from dataclasses import replace
from functools import cache, partial

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import Constraint, Point, Problem
from ocdsl.compiler.rewrites.widening import ADDED, with_controls, with_statics
from ocdsl.numerics.discretization.schemes import tableau
from ocdsl.numerics.discretization.sliding import ON_SURFACE, Surfaces, gauged, surfaces
from ocdsl.numerics.discretization.trajectory import Arc, Trajectory
from ocdsl.numerics.initialization.scaling import estimate_scales, rescale
from ocdsl.numerics.initialization.starting import resampled
from ocdsl.numerics.native.rows import RowFunction
from ocdsl.results.verification.audit import audit

from .adaptivity.refinement import Refined, refine
from .adaptivity.remeshing import first_mesh, radau_grid, settled
from .mesh_plan import MeshPlan
from .multistart.search import finish, search
from .outcome import Duals
from .runner import Runner, Solved

_WIDTHS = (0.1, 0.025, 0.006)  # of the tanh, in sizes of a level; each is close enough to start the next
_TOL = 1e-3  # of a smoothed solution, which only has to show the modes
_SAMPLES, _BRIEF = 1000, 0.02  # along it; a stay on a surface for less of the horizon is a crossing
_MOST_MODES = 60  # each is a phase with kernels of its own
_SHORTEST = 1e-5  # of the horizon: a mode that the optimum does without shrinks to this
_GAP = 2e-8  # of the horizon: far enough from a switch to be on one side of it, yet too short to matter


def applies(problem: Problem) -> bool:
    """Whether the dynamics jump with the state, in one phase that is read at its ends only."""
    return len(problem.phases) == 1 and len(problem.points) == 2 and surfaces(problem, 0) is not None


def solve_switched(runner: Runner, plan: MeshPlan, start: Trajectory, near: bool) -> Refined | None:
    """The solution of the true model, or None if the modes that the smoothed one shows lead to none."""
    problem, p, found = runner.problem, runner.p, surfaces(runner.problem, 0)
    assert found is not None
    smooth = runner.traced("smoothing homotopy", partial(_smoothed, runner, found, plan, start, near))
    if not smooth.success or runner.stop:
        return None
    path = resampled(smooth.trajectory, _SAMPLES)
    modes, reach = _modes(problem, found, path, p, smooth.scales.x)
    firsts = np.append(0, 1 + np.flatnonzero(np.diff(modes, axis=0).any(axis=1)))
    if len(firsts) > _MOST_MODES:
        return None
    phased = replace(runner, problem=_phased(problem, found, modes[firsts], reach))
    start = _split(problem, path, modes, firsts)
    grid = radau_grid(first_mesh(phased.problem, max(3, 24 // len(firsts)), p), 4, 3)
    scales = estimate_scales(phased.problem, start, p)
    solve = partial(phased.run, grid, start, scales, near=True, barrier=1e-4, max_iterations=300)
    solved = runner.traced("switch detection", solve, f"{len(firsts)} modes, each a phase of free length")
    if not solved.converged:
        return None
    refined = finish(phased, plan, solved)
    joined = _joined(problem, refined.solved)
    checked = audit(problem, joined.trajectory, p, runner.settings.feasibility_tol)
    return (
        replace(refined, solved=replace(joined, cost=checked.cost), vouched=False, inner=refined.solved)
        if checked.ok
        else None
    )


def _smoothed(runner: Runner, found: Surfaces, plan: MeshPlan, start: Trajectory, near: bool) -> Solved:
    problem, p, solved = runner.problem, runner.p, None
    scales = estimate_scales(problem, start, p)
    for width in _WIDTHS:
        reach = gauged(problem, 0, start.arcs[0], start.w, p, scales.x)[1]
        shares = (1 + ca.tanh(found.levels / (width * np.where(reach > 0, reach, 1.0)))) / 2
        phase = replace(problem.phases[0], dynamics=ca.substitute(found.dynamics, found.shares, shares))
        smooth = replace(runner, problem=replace(problem, phases=(phase,), _cache={}))
        if solved is None:
            solved = search(smooth, replace(plan, tol=_TOL), start, near).solved
        elif (sharper := smooth.run(settled(solved), start, scales, near=True, max_iterations=200)).converged:
            solved = refine(smooth, sharper, _TOL, thorough=False).solved
        if not solved.success:
            break
        start, scales = solved.trajectory, rescale(problem, solved.trajectory, solved.scales)
    assert solved is not None
    return replace(solved, scales=scales)


def _modes(
    problem: Problem, found: Surfaces, path: Trajectory, p: Array, sizes: Array
) -> tuple[Array, Array]:
    """For each interval of a path and each surface: 1 above, -1 below and 0 sliding. And the levels'
    sizes."""
    arc = path.arcs[0]
    levels, reach = gauged(problem, 0, arc, path.w, p, sizes)
    middles, pulls = (levels[1:] + levels[:-1]) / 2, []
    for side in (0, 1):
        rates = ca.substitute(found.rates, found.shares, side * ca.SX.ones(found.shares.shape))
        pulls.append(
            RowFunction(problem.stage_function(rates))(arc.t[:, None], arc.x, arc.u, path.w, p)[0][:-1]
        )
    resting = np.abs(np.diff(levels, axis=0)) < 0.1 * np.diff(arc.t)[:, None] * (pulls[0] - pulls[1])
    modes = np.where(middles > 0, 1, -1)
    for j, stays in enumerate((resting & (np.abs(middles) < 3 * _WIDTHS[-1] * reach)).T):
        for begin, end in np.flatnonzero(np.diff(stays, prepend=False, append=False)).reshape(-1, 2):
            if end - begin > _BRIEF * _SAMPLES:
                modes[begin:end, j] = 0
    # What the smoothing leaves of a mode beside a stay, or at an end on the surface, is no mode.
    for j, mode in enumerate(modes.T):
        cuts = np.concatenate([[0], 1 + np.flatnonzero(np.diff(mode)), [len(mode)]])
        for begin, end in zip(cuts[:-1], cuts[1:], strict=True):
            if mode[begin] and len(cuts) > 2 and np.abs(middles[begin:end, j]).max() < _WIDTHS[-1] * reach[j]:
                mode[begin:end] = mode[begin - 1] if begin else mode[end]
    return modes, reach


def _phased(problem: Problem, found: Surfaces, modes: Array, reach: Array) -> Problem:
    """One phase for each row of `modes`. The shares become controls, and the phases' fractions statics."""
    count, whole = len(modes), problem.phases[0]
    fractions = ca.SX.sym("fraction of a mode", count)
    wide = replace(
        problem,
        phases=(whole,) * count,
        points=(problem.points[0], replace(problem.points[1], phase=count - 1)),
    )
    wide = with_controls(wide, ca.vertsplit(found.shares), [(1.0 * (m > 0), 1.0 * (m >= 0)) for m in modes])
    wide = with_statics(wide, ca.vertsplit(fractions), np.full(count, _SHORTEST), np.full(count, 1.5))
    ends = whole.start + whole.duration * ca.cumsum(ca.vertcat(0, fractions)) / ca.sum1(fractions)
    phases, points, label = [], list(wide.points), f"{ADDED}the mode"
    constraints = [*wide.constraints, Constraint(ca.sum1(fractions) - 1, True, f"{ADDED}the horizon")]

    def on_surface(chosen: Array, time: ca.SX, state: ca.SX) -> None:
        levels = ca.substitute(found.levels, ca.vertcat(problem.t, problem.x), ca.vertcat(time, state))
        constraints.extend(Constraint(levels[j], True, label) for j in np.flatnonzero(chosen).tolist())

    on_surface(modes[0] == 0, whole.start, points[0].x)
    for i, (phase, mode) in enumerate(zip(wide.phases, modes, strict=True)):
        path = [
            Constraint(-side * found.levels[j] - ON_SURFACE / 10 * reach[j], False, label)
            if side
            else Constraint(found.rates[j], True, label)
            for j, side in enumerate(mode.tolist())
        ]
        span = {"start": ends[i], "duration": ends[i + 1] - ends[i]}
        phases.append(replace(phase, dynamics=found.dynamics, path=(*phase.path, *path), **span))
        if i + 1 < count:
            points.append(Point(i, 1.0, ca.SX.sym("x", problem.nx), ca.SX.sym("u", wide.nu)))
            on_surface((mode != 0) & (mode != modes[i + 1]), ends[i + 1], points[-1].x)
    return replace(wide, phases=tuple(phases), points=tuple(points), constraints=tuple(constraints))


def _split(problem: Problem, path: Trajectory, modes: Array, firsts: Array) -> Trajectory:
    arc, at, cuts, arcs = path.arcs[0], problem.nu - problem.nz, np.append(firsts, len(modes)), []
    for begin, end in zip(cuts[:-1], cuts[1:], strict=True):
        rows = slice(begin, end + 1)
        u = np.insert(arc.u[rows], [at] * modes.shape[1], (1 + modes[begin]) / 2, axis=1)
        arcs.append(Arc(arc.t[rows], arc.x[rows], u))
    return replace(path, arcs=tuple(arcs), w=np.append(path.w, np.diff(cuts) / len(modes)))


def _joined(problem: Problem, solved: Solved) -> Solved:
    """The phases as one arc. A very short interval ends each, since a row on a surface has no side."""
    path, at = solved.trajectory, problem.nu - problem.nz
    gap, added = (
        _GAP * (path.arcs[-1].t[-1] - path.arcs[0].t[0]),
        np.s_[at : at + solved.problem.nu - problem.nu],
    )
    pieces, degrees, sources, first = [], [], [], 0
    for phase, arc in enumerate(path.arcs):
        last, degree = arc.edge_rows[-2], int(np.diff(arc.edge_rows)[-1])
        nodes, cut = tableau("radau", degree).nodes[1:], max(arc.t[-1] - gap, (arc.t[last] + arc.t[-1]) / 2)
        t = np.append(arc.t[last] + (cut - arc.t[last]) * nodes, cut + (arc.t[-1] - cut) * nodes)
        kept = slice(int(phase > 0), last + 1)
        pieces += [(arc.t[kept], arc.x[kept], arc.u[kept]), (t, *path.sample(phase, t))]
        degrees += [*np.diff(arc.edge_rows), degree]
        sources += [*range(first + int(phase > 0), first + len(arc.t)), *[first + len(arc.t) - 1] * degree]
        first += len(arc.t)
    t, x, u = map(np.concatenate, zip(*pieces, strict=True))
    whole = Arc(t, x, np.delete(u, added, axis=1), np.append(0, np.cumsum(degrees)))
    duals = solved.outcome.duals

    def joined_duals() -> Duals:
        assert duals is not None
        old = duals()
        named = {k: v[sources] if np.ndim(v) and len(v) == first else v for k, v in old.multipliers.items()}
        return Duals(old.costate[sources], old.hamiltonian[sources], named, old.sensitivity)

    outcome = replace(solved.outcome, duals=cache(joined_duals) if duals else None)
    return replace(solved, trajectory=replace(path, arcs=(whole,), w=path.w[: problem.nw]), outcome=outcome)
