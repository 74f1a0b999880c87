"""Every choice that a solve on one grid needs: the time step, the penalties, and the minimiser."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Request
from ocdsl.backends.hjb.bellman.operator import Bellman, MinimizerSettings
from ocdsl.backends.hjb.bellman.workspace import CLOSED_FORM, COMPARISON, MINIMIZERS
from ocdsl.backends.hjb.options import HjbOptions
from ocdsl.compiler.analysis.structure import is_polynomial, structure
from ocdsl.compiler.problem import Problem
from ocdsl.limits import memory_bytes
from ocdsl.numerics.discretization.mesh import default_mesh, uniform_mesh
from ocdsl.numerics.grids.grid import Grid

from . import budget
from .controls import COMPARISON_SAMPLES, control_set
from .form import Form, Kind, form_of, has_sectors, is_rough
from .lowering import APPROACH_STEPS, Lowering, Stepping, lower
from .penalties import CENTRING, FINAL, OBSTACLE, OUTSIDE, RETRY, TARGET, Penalties
from .survey import Survey, survey

_CHECKS = 4  # instants of a step at which state constraints are charged; a step is a few cells long


@dataclass(frozen=True, eq=False)
class Tuning:
    """What the pilot and earlier tries have taught."""

    controls: tuple[Array, Array]
    """The box that seeds are drawn from."""
    incentive: float
    """The most that the start could gain by breaking a constraint."""
    penalty_factor: float = 1.0
    monotone: bool = False
    final_shift: Array | float = 0.0
    value_scale: float = math.inf
    """What stands for the running cost's range in the penalties, once a good path is known."""
    horizon: float = 0.0
    """The longest that a free horizon may last."""
    lattice: Array | None = None
    """The seeds, if they keep the states on the nodes."""
    relative: bool = False
    """Whether the value spans decades, so that each node must converge to its own size."""


@dataclass(frozen=True, eq=False)
class GridSetup:
    """A discretised problem, ready to be swept."""

    form: Form
    lowering: Lowering
    penalties: Penalties
    bellman: Bellman
    h: float
    """The time step; on a finite horizon, the mean of them."""
    times: Array
    """The nodes of a finite horizon; otherwise only zero."""
    relative: bool
    on_lattice: bool
    """Whether every move ends on a node."""
    value_scale: float
    """The size of the differences in the table."""
    ceiling: float
    """For a discounted problem, a value above any that a move within the constraints has."""
    equalities: Array
    """A mask of the final rows that are one side of an equality."""

    @property
    def grid(self) -> Grid:
        return self.bellman.grid

    @property
    def steps(self) -> int:
        return len(self.times) - 1

    def constants(self, **changes: float) -> Array:
        """The step code's constants, with some penalties changed."""
        penalties = replace(self.penalties, **changes).flat()
        return np.concatenate([self.bellman.constants[: -len(penalties)], penalties])

    @property
    def last(self) -> Bellman:
        search = replace(self.bellman.search, patch=False, sectors=False)
        controls = self.bellman.controls
        if self.form.stops:  # no seed stops at once, since the gradient by the controls vanishes there
            controls = controls.with_duration(np.array([0.5, 1.0]))
        return replace(self.bellman, code=self.lowering.last, controls=controls, search=search)

    @property
    def plant(self) -> tuple[Bellman, Bellman]:
        """A last step and an ordinary one by RK4, for following a law that was made with a cruder scheme."""
        lowering = lower(self.lowering.problem, replace(self.lowering.stepping, scheme="rk4"))
        last = lowering.last if self.steps else lowering.ordinary
        return replace(self.last if self.steps else self.bellman, code=last), replace(
            self.bellman, code=lowering.ordinary
        )

    @property
    def approach(self) -> Bellman:
        search = replace(self.bellman.search, patch=False, sectors=False)
        if search.minimizer != COMPARISON:
            search = replace(search, minimizer=CLOSED_FORM)
        controls = self.bellman.controls.with_duration(np.linspace(0, 1, 2 * APPROACH_STEPS + 1))
        return replace(self.bellman, code=self.lowering.approach, controls=controls, search=search)


def make_setup(
    problem: Problem,
    request: Request[HjbOptions],
    grid: Grid,
    tuning: Tuning,
    stretch: float = 1.0,
    times: Array | None = None,
) -> GridSetup:
    """`stretch` multiplies a finite horizon's time step, or one that the user gave, for a coarser grid."""
    form, options, p = form_of(problem), request.options, request.p
    controls = control_set(problem, form, p, tuning.controls)
    w = np.full(problem.nw, tuning.horizon)
    ends = problem.phase_times(w, p) if form.kind == Kind.finite else np.zeros(2)
    found, rate = survey(problem, form, p, grid, controls, ends), problem.discount_rate(p)
    nodes = float(np.mean(grid.shape))
    grid = _with_memory(grid, found) if form.memory else grid
    h = _time_step(problem, request, grid, found)
    if form.kind != Kind.finite:
        h, times = h if options.dt is None else options.dt * stretch, np.zeros(1)
    elif times is None:
        times = _times(problem, request, grid, w, h, 1 / max(found.stiffness, 1e-300), stretch)
    steps = len(times) - 1
    h = float(np.ptp(times)) / steps if steps else h

    scheme = request.scheme or options.scheme
    first_order = options.order == 1 and scheme == "euler"
    patch = first_order and np.diff(times).max(initial=h) * found.top_speed <= 1 + 1e-9 and not form.memory
    patch = patch and bool(np.isfinite(controls.upper - controls.lower)[~controls.finite].all())
    # With steps from the user, the discrete problem holds its constraints at the nodes, and only there.
    between = form.state_rows.numel() and not (problem.discrete or patch or (steps and request.steps))
    linear_discount = first_order and form.kind == Kind.discounted and rate * h < 1
    stepping = Stepping(scheme, request.quadrature, _CHECKS if between else 1, linear_discount)
    lowering = lower(problem, stepping)

    minimizer = CLOSED_FORM if options.minimizer == "auto" else MINIMIZERS.index(options.minimizer)
    samples = options.samples or (COMPARISON_SAMPLES if minimizer == COMPARISON else None)
    controls = control_set(problem, form, p, tuning.controls, h * found.spread, samples)
    if tuning.lattice is not None and not controls.finite.all():  # between the nodes the value may jump
        controls, minimizer = replace(controls, seeds=tuning.lattice), COMPARISON
    sectors = patch and minimizer != COMPARISON and found.convex
    sectors = sectors and problem.cached("hjb sectors", lambda: has_sectors(problem, form))
    # Next to a cliff, a cubic's dip below its nodes can feed on itself in the fixed point, and dig a pit.
    cliffs = form.constrained or structure(problem).dynamics_jumps or structure(problem).running_jumps
    monotone = form.kind == Kind.discounted and bool(cliffs or tuning.monotone)
    # So it can over the steps of a finite horizon, next to penalties that a few nodes must carry.
    monotone = monotone or (form.kind == Kind.finite and form.constrained and grid.ndim > 3)
    rough = is_rough(problem, form)
    search = MinimizerSettings(options.order, minimizer, patch, sectors, rough, monotone, 1e-4)

    crossing, equal = nodes / found.speed, _final_equalities(problem, form, p)
    factor, point = tuning.penalty_factor, bool(equal.any())
    if form.kind == Kind.minimum_time:
        time_scale, value_scale, reach = found.running_level * crossing or 1.0, 1.0, 1.0
        final = path = TARGET * time_scale
        arrival = CENTRING[point] * time_scale / nodes
    else:
        span = h * steps or min(1 / rate, 2 * crossing)
        value_scale = found.running_range * span + found.final_range or 1.0
        final, reach, time_scale, arrival = FINAL * value_scale / nodes, 2.0 if point else 0.5, 1.0, 1.0
        path = final if is_polynomial(form.state_rows, 1, problem.x) else max(final, OBSTACLE * value_scale)
    if form.kind == Kind.finite and tuning.value_scale < math.inf:
        factor *= min(1.0, (tuning.value_scale + found.final_range) / value_scale or 1.0)
    elif form.kind == Kind.finite and 3 * tuning.incentive < value_scale:  # most of that range is out of play
        factor *= max(tuning.incentive / value_scale, 1 / RETRY)
    # The margin also covers how far a path bulges between two checks.
    margin = (0.05 if between else 0.01) * math.sqrt(tuning.penalty_factor)
    if problem.discrete and (
        controls.finite.all() or tuning.lattice is not None
    ):  # the minimum is exact, and may lie right on a bound
        margin = 0.0
    scales = found.path_scales, found.final_scales, np.zeros(len(equal)) + tuning.final_shift
    penalties = Penalties(factor * final, factor * path, margin, reach, factor * arrival, time_scale, *scales)
    # Carried on freely past its edge, a table feeds on itself and runs away. On a finite horizon it may
    # fall as fast as the final cost does, and rise as fast as inside. A fixed point needs a fixed gradient.
    outside = np.tile(OUTSIDE * value_scale / (grid.upper - grid.lower), (2, 1))
    if form.kind == Kind.finite:
        outside[0] = -np.append(found.final_fall, np.zeros(form.memory))
        outside[1] = 5 * outside[1] + form.constrained * factor * final / grid.spacing
    ceiling = (found.running_level + 2 * found.running_range) / (rate or 1.0) + value_scale
    constants = np.concatenate([p, penalties.flat()])
    bellman = Bellman(grid, lowering.ordinary, constants, controls, search, outside)
    flags = tuning.relative, tuning.lattice is not None
    return GridSetup(form, lowering, penalties, bellman, h, times, *flags, value_scale, ceiling, equal)


def _with_memory(grid: Grid, found: Survey) -> Grid:
    least, most = found.peak_sides
    margin = np.where(most > least, 0.05 * (most - least), 1.0)
    return Grid(
        np.append(grid.lower, least - margin),
        np.append(grid.upper, most + margin),
        grid.shape + (max(grid.shape),) * len(least),
        np.append(grid.periodic, np.zeros(len(least), dtype=bool)),
    )


def _time_step(problem: Problem, request: Request[HjbOptions], grid: Grid, found: Survey) -> float:
    kind, options = form_of(problem).kind, request.options
    if problem.discrete:
        return 1.0
    # Each interpolation blurs the cusps of a minimum time, so that takes fewer and longer steps.
    nodes = float(np.mean(grid.shape))
    cells = max(2.0, min(nodes / 30, 7.0) if kind == Kind.minimum_time else math.sqrt(nodes) / 3)
    # The paper takes half the step that its patch allows.
    h = 0.5 / found.top_speed if options.order == 1 else cells / found.speed
    if structure(problem).dynamics_jumps:  # a step across a jump is only of first order
        h = min(h, 1 / found.top_speed)
    if kind == Kind.finite:
        return h
    return min(h, 0.5 / max(found.stiffness, 1e-300), 0.25 / max(problem.discount_rate(request.p), 1e-300))


def _times(
    problem: Problem,
    request: Request[HjbOptions],
    grid: Grid,
    w: Array,
    h: float,
    stable: float,
    stretch: float,
) -> Array:
    """The nodes of a finite horizon, with steps near h that follow the data.

    The integrator is stable for steps up to `stable`.
    """
    horizon = float(np.ptp(problem.phase_times(w, request.p)))
    if steps := budget.stated_steps(problem, request, horizon):
        return uniform_mesh(problem, steps).times(problem, w, request.p)[0]
    affordable = budget.WORK / (budget.SWEEP + grid.size * budget.work_per_node(problem, request))
    # Steps too long for the integrator, or for the paper's patch, are worth a larger bill.
    wanted = max(min(horizon / h, affordable), min(horizon / stable, 2 * affordable))
    wanted = horizon / h if request.options.order == 1 else wanted
    storable = 0.25 * memory_bytes() / (24 * grid.size)
    steps = math.ceil(max(budget.usual_steps(problem), min(wanted, storable, 100_000)) / stretch)
    return default_mesh(problem, steps, request.p, w).times(problem, w, request.p)[0]


def _final_equalities(problem: Problem, form: Form, p: Array) -> Array:
    """A mask of the final rows whose opposite is a row too."""
    rows = problem.cached("hjb final rows", lambda: problem.stage_function(form.final_rows))
    w, u = np.zeros(problem.nw), np.zeros(problem.nu)
    x = np.random.default_rng(0).uniform(0.5, 1.5, (3, problem.nx))
    values = np.hstack([rows(point.sum(), point, u, w, p).full() for point in x])
    with np.errstate(invalid="ignore"):
        sums = values[:, None] + values[None]
        return np.any(np.all((sums == 0) | np.isnan(sums), axis=2) & np.any(sums == 0, axis=2), axis=1)
