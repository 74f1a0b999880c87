"""One run of a numerical solver on a transcription: scale, solve, and read the answer back."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.nlp.outcome import ControlFacts, Outcome, Settings
from ocdsl.nlp.transcription.duals import duals
from ocdsl.nlp.transcription.transcription import Transcription
from ocdsl.numerics.initialization.scaling import Scales

from .bonmin import solve_with_bonmin
from .fatrop import solve_with_fatrop
from .ipopt import Ipopt
from .own_ipopt import solve_with_cyipopt
from .scaled import Iterate, Nlp, Result, Scaled
from .shooting import SingleShooting, dependent_states

_STIFF = 300.0  # how much larger than its state a defect's entries may be before they swamp the pivots
_MISSIZED = 300.0  # a cost that is sized this much too large loses the digits that refinement asks for
_PREDICTOR_VIOLATION = 1.0  # Mehrotra's steps diverge from a start that is off by more than its own size


@dataclass(eq=False)
class _Workspace:
    """What a transcription keeps from one solve to the next."""

    scales: Scales | None
    scaled: Scaled
    ipopt: Ipopt | None = None


@dataclass(frozen=True, eq=False)
class Multipliers:
    """Those of a solution, unscaled: of the program's rows, and of the lower and upper bounds."""

    rows: Array
    lower: Array
    upper: Array


def solve(nlp: Transcription, p: Array, z: Array, lower: Array, upper: Array, settings: Settings) -> Outcome:
    if settings.pinned is not None:
        _pin(nlp, settings.pinned, lower, upper)
    if settings.solver == "fatrop":  # a node that moves would tie many stages together
        for section in nlp.sections:
            lower[section.shifts] = upper[section.shifts] = 0.0
    # An unknown that enters nothing, like the thrust's angle in a coast, would make every step singular.
    idle = np.bincount(nlp.program.jacobian_columns, minlength=len(z)) == 0
    lower[idle] = upper[idle] = np.clip(0.0, lower[idle], upper[idle])
    z = np.clip(z, lower, upper)
    nlp.program.constants[nlp.p] = p
    space = _workspace(nlp, z, lower, upper, settings)
    iterations, first = 0, True
    while True:
        scaled = space.scaled
        scaled.confine(lower, upper)
        start = _start(scaled, z, settings)
        if settings.predictor_corrector and not scaled.violation(start.y) < _PREDICTOR_VIOLATION:
            settings = replace(settings, predictor_corrector=False)
        latest = _without_solver(nlp, scaled, z, lower > upper, start, settings) or _run(
            nlp, space, start, settings
        )
        iterations += latest.iterations
        if first or latest.status is Status.optimal:
            result, z = latest, np.clip(scaled.expand(latest.point.y), lower, upper)
            values, multipliers = nlp.evaluate(z, p), _unscaled(scaled, result.point)
        first, settings = False, replace(settings, warm_start=None, near=True, damping=0.0)
        if latest.status is not Status.optimal or not _resize_cost(
            nlp, space, z, values[0], lower, upper, settings
        ):
            break
    status = result.status if np.isfinite(values).all() else Status.failed
    solved = status is Status.optimal and multipliers is not None
    p, weights = p.copy(), None if multipliers is None else multipliers.rows
    return Outcome(
        status,
        result.message,
        nlp.unpack(z, p),
        float(values[0]),
        iterations,
        cache(lambda: duals(nlp, z, p, weights)) if solved and weights is not None else None,
        multipliers if solved else None,
        _objective_weight(nlp) / scaled.factor[0],
        cache(
            lambda: _control_facts(nlp, z, p, weights, np.stack([z - lower, upper - z]) < 1e-6 * scaled.size)
        ),
        result.saddle,
        z,
    )


def _resize_cost(
    nlp: Transcription,
    space: _Workspace,
    z: Array,
    cost: float,
    lower: Array,
    upper: Array,
    settings: Settings,
) -> bool:
    """Size the cost by its variation near an answer, if that is far less than it was at the start.

    The solver's tolerance is relative to that size, so it would have stopped short.
    """
    scaled = space.scaled
    if settings.scales is None or not _objective_weight(nlp) / scaled.factor[0] > _MISSIZED * abs(cost):
        return False
    weight = _row_factors(nlp, z, lower, upper, scaled.size.copy(), settings)[0]
    if not weight > _MISSIZED * scaled.factor[0]:
        return False
    space.scaled = Scaled(nlp.program, scaled.free, scaled.size, np.append(weight, scaled.factor[1:]))
    return True


def _control_facts(
    nlp: Transcription, z: Array, p: Array, weights: Array | None, active: Array
) -> list[ControlFacts]:
    program, curvature, facts = nlp.program, np.zeros(len(z)), []
    slopes = np.zeros(program.n_slots)
    if weights is not None:
        with nlp.lock:
            nlp.evaluate(z, p)
            diagonal = program.hessian_rows == program.hessian_columns
            curvature[program.hessian_rows[diagonal]] = np.nan_to_num(program.hessian(weights)[diagonal])
            if active.any():
                slopes = np.nan_to_num(program.slot_gradient(weights))
    for section in nlp.sections:
        straddles, saturated = np.zeros((2, *section.shapes.shape), dtype=bool)
        facts.append(ControlFacts(np.zeros(section.shapes.shape), straddles, saturated, slopes[section.u]))
        for piece in section.pieces:
            place, held = np.ix_(piece.intervals, piece.controls), active[:, piece.unknowns]
            facts[-1].curvature[place] = np.abs(curvature[piece.unknowns]).sum(axis=2)
            saturated[place] = held.all(axis=3).any(axis=0)
            straddles[place] = ((held[..., 0] | held[..., -1]) & ~held.all(axis=3)).any(axis=0)
    return facts


def _pin(nlp: Transcription, pinned: tuple[Array, ...], lower: Array, upper: Array) -> None:
    for section, values in zip(nlp.sections, pinned, strict=True):
        places = [
            (piece.unknowns, values[piece.intervals][:, piece.controls, None]) for piece in section.pieces
        ]
        if nlp.grid.scheme != "radau":
            rows = np.searchsorted(section.edges, np.arange(len(section.controls)), "right") - 1
            places = [(section.controls, values[np.minimum(rows, len(values) - 1)])]
        for unknowns, held in places:
            for bound in (lower, upper):
                bound[unknowns] = np.where(np.isnan(held), bound[unknowns], held)


def _workspace(nlp: Transcription, z: Array, lower: Array, upper: Array, settings: Settings) -> _Workspace:
    space, free = nlp.workspace, lower < upper
    if settings.single_shooting:
        free[dependent_states(nlp)] = True
    if (
        isinstance(space, _Workspace)
        and space.scales is settings.scales
        and (space.scaled.free == free).all()
    ):
        return space
    size, factor = np.ones(len(z)), np.ones(nlp.program.n_rows)
    if settings.scales is not None:
        size = nlp.sizes(settings.scales)
        factor = _row_factors(nlp, z, lower, upper, size, settings)
    space = nlp.workspace = _Workspace(settings.scales, Scaled(nlp.program, free, size, factor))
    return space


def _row_factors(
    nlp: Transcription, z: Array, lower: Array, upper: Array, size: Array, settings: Settings
) -> Array:
    """Scale each row by how much it changes when the unknowns change by their sizes.

    That is measured a little way from the start, since a cost or a constraint is often flat at a guess.
    It also fills in the sizes of the carried integrals.
    """
    assert settings.scales is not None
    program = nlp.program
    nudge = np.random.default_rng(0).uniform(-1, 1, len(z)) * (0.01 if settings.near else 0.2)
    values = program.evaluate(np.clip(z + nudge * size, (lower + z) / 2, (upper + z) / 2))
    slopes = np.nan_to_num(np.abs(program.jacobian()), posinf=0.0)

    def change(size: Array) -> Array:
        return np.bincount(program.jacobian_rows, slopes * size[program.jacobian_columns], program.n_rows)

    if len(nlp.integrals):
        size[nlp.integrals] = 0.0
        size[nlp.integrals] = _or_one(change(size)[nlp.sums])
    spread = change(size)
    spread[nlp.sums], spread[nlp.links] = size[nlp.integrals], settings.scales.x
    for section in nlp.sections:
        for defects in section.defects:
            # Against its state's size, unless it is so stiff that its entries would swamp the pivots.
            stiff = np.minimum(spread[defects.rows] / _STIFF, _STIFF * settings.scales.x)
            spread[defects.rows] = np.maximum(settings.scales.x, stiff)
        for path in section.paths:
            typical = np.maximum(spread[path.rows], np.nan_to_num(np.abs(values[path.rows]), posinf=0.0))
            spread[path.rows] = np.median(typical, axis=0)
    factor = 1 / _or_one(spread)
    factor[0] *= _objective_weight(nlp)
    return factor


def _objective_weight(nlp: Transcription) -> float:
    """The barrier adds a term for every bound, so the objective must grow with the mesh to keep up."""
    return max(1.0, sum(len(states) for states in nlp.states) / 10) * max(1.0, nlp.problem.nx / 10)


def _or_one(sizes: Array) -> Array:
    return np.where((sizes > 1e-100) & (sizes < 1e100), sizes, 1.0)


def _start(scaled: Scaled, z: Array, settings: Settings) -> Iterate:
    warm, program = settings.warm_start, scaled.program
    if not isinstance(warm, Multipliers) or (len(warm.rows), len(warm.lower)) != (program.n_rows, program.n):
        return Iterate(scaled.shrink(z))
    rows, bounds = warm.rows * scaled.factor[0] / scaled.factor, scaled.factor[0] * scaled.size
    lower, upper = (warm.lower * bounds)[scaled.columns], (warm.upper * bounds)[scaled.columns]
    return Iterate(scaled.shrink(z), rows[scaled.rows[1:]], lower, upper)


def _unscaled(scaled: Scaled, point: Iterate) -> Multipliers | None:
    if point.rows is None:
        return None
    bounds = np.zeros((2, scaled.program.n))
    if point.lower is not None:
        bounds[:, scaled.columns] = point.lower, point.upper
    rows = scaled.multipliers(np.append(1.0, point.rows))
    return Multipliers(rows / scaled.factor[0], *bounds / (scaled.factor[0] * scaled.size))


def _without_solver(
    nlp: Transcription, scaled: Scaled, z: Array, crossed: Array, start: Iterate, settings: Settings
) -> Result | None:
    """The result, if the fixed values settle it."""
    if crossed.any():
        return Result(Status.infeasible, "a lower bound lies above its upper bound", Iterate(start.y), 0)
    if not scaled.live.all():
        values = nlp.program.evaluate(z)
        missed = np.where(nlp.program.equality, np.abs(values), values)[~scaled.live]
        if (missed > settings.feasibility_tol).any():
            return Result(Status.infeasible, "the fixed values break a constraint", Iterate(start.y), 0)
    if not len(start.y):
        return Result(Status.optimal, "every unknown is fixed", Iterate(start.y, np.zeros(0)), 0)
    return None


def _run(nlp: Transcription, space: _Workspace, start: Iterate, settings: Settings) -> Result:
    if settings.delegate is not None:
        return settings.delegate(nlp, space.scaled, start, settings)  # type: ignore[no-any-return]

    def interior_point(form: Nlp, start: Iterate) -> Result:
        if settings.solver == "cyipopt":
            return solve_with_cyipopt(form, start, settings)
        if space.ipopt is None or not space.ipopt.serves(form, settings):
            space.ipopt = Ipopt(form, settings)
        return space.ipopt.solve(start, settings)

    if settings.solver == "bonmin":
        return solve_with_bonmin(nlp, space.scaled, start, settings)
    if settings.solver == "fatrop":
        result = solve_with_fatrop(nlp, space.scaled, start, settings)
        if result.status is Status.optimal or settings.monitor.stop or settings.pure:
            return result
        # It gives up on degenerate constraints, and cannot tell that a problem is infeasible.
        settings = replace(settings, solver_options={})
        second = interior_point(space.scaled, start)
        message = f"Fatrop did not converge, so IPOPT took over: {second.message}"
        return replace(second, message=message, iterations=result.iterations + second.iterations)
    if settings.single_shooting:
        shooting = SingleShooting(nlp, space.scaled)
        return shooting.widen(interior_point(shooting, shooting.narrow(start)))
    return interior_point(space.scaled, start)
