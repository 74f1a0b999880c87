"""A start for a path around obstacles with corners.

At a corner a constraint has no curvature to warn the solver, so each node stays on the side where it began.
Around the same obstacle with rounded corners the nodes can slide, and that path is a better start.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import KINKS, find
from ocdsl.compiler.problem import Problem, stack
from ocdsl.compiler.sx import column, rewrite
from ocdsl.nlp.adaptivity.refinement import Refined
from ocdsl.nlp.mesh_plan import MeshPlan
from ocdsl.nlp.runner import Runner
from ocdsl.nlp.transcription.epigraph import epigraph
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.native.rows import RowFunction
from ocdsl.results.verification.referee import referee

from .search import search

_RADIUS = 0.1  # of a rounded corner, as a share of how far the start moves across that corner
_STEPS = 40  # enough to tell on which side of each corner the path goes
_TIE = 1e-5  # between costs this close, the result that reached the tolerance wins


def around_corners(runner: Runner, plan: MeshPlan, start: Trajectory) -> Refined:
    """As `search`; if the path has corners to pass, the better of that and of a start around rounded ones."""
    problem, found = runner.problem, search(runner, plan, start, near=False)
    if runner.stop or not _has_corners(problem, runner.p):
        return found
    coarse = plan if problem.discrete else replace(plan, steps=min(plan.steps or _STEPS, _STEPS))
    rough = search(replace(runner, problem=_rounded(problem, start, runner.p)), coarse, start, near=False)
    if runner.stop or not rough.solved.success:
        return found
    other = search(runner, plan, rough.solved.trajectory, near=True)

    def rank(result: Refined) -> tuple[bool, bool, float]:
        solved, tol = result.solved, runner.settings.feasibility_tol
        replayed = solved.success and plan.steps is None and result.shortfall is not None
        rejected = replayed and not referee(problem, solved.trajectory, runner.p, tol).ok
        return not solved.success, rejected, solved.cost + _TIE * solved.cost_size * replayed

    return min(found, other, key=rank)


def _has_corners(problem: Problem, p: Array) -> bool:
    """Whether a constraint on the path keeps a kink in the states that no epigraph removes."""

    def kinked(stated: Problem) -> bool:
        return any(find(stack(phase.path)[0], KINKS, stated.x) for phase in stated.phases)

    return problem.cached("kinked path", lambda: kinked(problem)) and kinked(epigraph(problem, p).problem)


def _switch(operation: int, operands: list[ca.SX]) -> ca.SX:
    """What changes its sign at a kink."""
    return operands[0] if operation == ca.OP_FABS else operands[0] - operands[1]


def _rounded(problem: Problem, start: Trajectory, p: Array) -> Problem:
    radii: dict[int, float] = {}
    for phase, arc in zip(problem.phases, start.arcs, strict=True):
        kinks = find(stack(phase.path)[0], KINKS, problem.x)
        switches = column(_switch(k.op(), [k.dep(i) for i in range(k.n_dep())]) for k in kinks)
        values = RowFunction(problem.stage_function(switches))(arc.t[:, None], arc.x, arc.u, start.w, p)[0]
        spans = np.nan_to_num(np.ptp(values, axis=0), posinf=0.0)
        # In powers of two, so that other starts and parameters find the same problem in the cache.
        for kink, span in zip(kinks, spans, strict=True):
            if span:
                radii[kink.element_hash()] = 2.0 ** round(np.log2(_RADIUS * span))

    def soften(node: ca.SX, operands: list[ca.SX]) -> ca.SX | None:
        if (radius := radii.get(node.element_hash())) is None:
            return None
        switch = _switch(node.op(), operands)
        size = ca.sqrt(switch**2 + radius**2) - radius  # below the absolute value, so obstacles grow
        sign = {ca.OP_FMAX: 1, ca.OP_FMIN: -1}.get(node.op())
        return size if sign is None else (operands[0] + operands[1] + sign * size) / 2

    def build() -> Problem:
        phases = tuple(
            replace(phase, path=tuple(replace(c, residual=rewrite(c.residual, soften)) for c in phase.path))
            for phase in problem.phases
        )
        return replace(problem, phases=phases, _cache={})

    return problem.cached(("rounded", *radii.items()), build)
