"""An estimate of the states that matter to a problem, from simulations with extreme controls."""

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.problem import Problem, stack
from ocdsl.numerics.discretization.schemes import step
from ocdsl.numerics.native.rows import RowFunction

from .guess import Guess

MOST_STAGES = 2000
"""Of a simulation in discrete time, whose steps are taken in Python."""
_PATHS = 144  # enough to try each corner of four controls with a few switching times
_MARGIN = 0.15  # of the width, so that the interpolant's edge cells lie beyond what was reached


def control_range(problem: Problem, p: Array, guess: Guess) -> tuple[Array, Array]:
    """A finite box of controls to sample: the bounds, the balls and the finite sets where there are any.

    An open side gets a reach of the size of the guess and of the states at the ends.
    """
    lower, upper = problem.phases[0].control_box.at(p)
    for indices, centre, radius in control_balls(problem, p):
        lower[indices] = np.maximum(lower[indices], centre - radius)
        upper[indices] = np.minimum(upper[indices], centre + radius)
    for j, values in enumerate(problem.control_values):
        if values is not None:
            lower[j], upper[j] = max(lower[j], values[0]), min(upper[j], values[-1])
    if np.isfinite(upper - lower).all():
        return lower, upper
    middle = np.clip(np.nan_to_num(guess.sample(0, np.zeros(1), p)[1][0]), lower, upper)
    ends = np.concatenate([*problem.initial.at(p), *problem.final.at(p)])
    reach = np.maximum(np.abs(middle), np.max(np.abs(ends[np.isfinite(ends)]), initial=1.0))
    return np.where(lower > -np.inf, lower, middle - reach), np.where(upper < np.inf, upper, middle + reach)


def control_balls(problem: Problem, p: Array) -> list[tuple[list[int], Array, float]]:
    """The indices, centre and radius of each ball of controls, as numbers."""
    found = []
    for ball in structure(problem).balls:
        centre, radius = ca.Function("ball", [problem.p], [ball.centre, ball.radius]).call([p])
        found.append((list(ball.indices), np.array(centre).ravel(), float(radius)))
    return found


def reachable_box(
    problem: Problem, p: Array, guess: Guess, lower: Array, upper: Array, periodic: Array
) -> tuple[Array, Array]:
    """The box `lower`, `upper` with each infinite side replaced by what the start can reach, and a margin.

    Without a fixed horizon nearly everything is reachable. The simulations then stop a while after they
    have passed the goal, which is the final state, or the origin if the horizon is infinite.
    """
    w, controls = np.nan_to_num(guess.w), control_range(problem, p, guess)
    first, last = problem.initial.at(p)
    first, last = np.where(first > -np.inf, first, lower), np.where(last < np.inf, last, upper)
    bounds = np.where(periodic, -np.inf, lower), np.where(periodic, np.inf, upper)
    start_time, times = problem.phase_times(w, p)[0], _times(problem, w, p)
    for shrink in (1,) if problem.discrete else (1, 0.1, 0.01, 0.001):
        paths, _, stable = extreme_paths(
            problem, p, w, start_time + shrink * times, (first, last), bounds, controls
        )
        if stable:  # else the steps were too long for the dynamics, and a shorter run has to do
            break
    least = np.minimum(np.minimum.accumulate(paths.min(axis=1)), first)
    most = np.maximum(np.maximum.accumulate(paths.max(axis=1)), last)
    start = (first + last) / 2
    goal = np.zeros(problem.nx) if problem.infinite else start
    if problem.free_time and problem.constraints:
        goal = _first_arrival(problem, p, guess, paths)
    goal = np.clip(goal, *problem.final.at(p))
    low, high = least[-1], most[-1]
    distance = np.abs(goal - start)
    if (problem.infinite or problem.free_time) and distance.any():
        passed = np.all((least <= goal) & (goal <= most), axis=1)
        if passed.any():
            row = min(np.searchsorted(times, 1.6 * times[np.argmax(passed)]), len(times) - 1)
            low, high = least[row], most[row]
        # Chains of integrators and unstable systems run far in that time, and would thin out the grid.
        limit = 1.5 * np.where(distance > 0, np.maximum(distance, min(1.0, distance.max())), np.inf)
        low = np.clip(low, np.minimum(first, goal) - limit, goal - distance)
        high = np.clip(high, goal + distance, np.maximum(last, goal) + limit)
    elif problem.infinite:  # it starts at the goal, so take a neighbourhood of the start's own size
        row = np.argmax(np.any(most - least >= 2 * np.maximum(1, np.abs(start)), axis=1)) or -1
        low, high = least[row], most[row]
    low, high = np.minimum(low, goal), np.maximum(high, goal)
    size = np.maximum(np.abs(low), np.abs(high))
    margin = np.where(high - low > 1e-9 * size, _MARGIN * (high - low), np.maximum(0.5 * size, 1.0))
    low, high = np.where(lower > -np.inf, lower, low - margin), np.where(upper < np.inf, upper, high + margin)
    return low, high


def _first_arrival(problem: Problem, p: Array, guess: Guess, paths: Array) -> Array:
    """The earliest simulated state that comes near to meeting the constraints at the end."""
    residual, equality, _ = stack(problem.constraints)
    function = problem.cached("reach goal", lambda: RowFunction(problem.boundary_function(residual)))
    x = paths.reshape(-1, problem.nx)
    states = np.hstack([np.tile(paths[0], (len(paths), 1)), *[x] * (len(problem.points) - 1)])
    others = (np.zeros(size) for size in (problem.point_controls.numel(), problem.nq, problem.ns))
    (rows,) = function(states, *others, np.nan_to_num(guess.w), p)
    violation = np.nan_to_num(np.where(equality, np.abs(rows), rows.clip(0)).sum(axis=1), nan=np.inf)
    return x[np.argmax(violation <= 0.9 * violation.min() + 0.1 * violation[0])]


def extreme_paths(
    problem: Problem,
    p: Array,
    w: Array,
    times: Array,
    starts: tuple[Array, Array],
    bounds: tuple[Array, Array],
    controls: tuple[Array, Array],
    gentle: bool = False,
) -> tuple[Array, Array, bool]:
    """States and controls by time and path, and whether most paths lasted.

    If `gentle`, each path's controls shrink towards zero by a factor of its own, so that some are cheap.
    """
    random = np.random.default_rng(0)
    scheme = "discrete" if problem.discrete else "rk4"
    advance = problem.cached("reach", lambda: RowFunction(step(problem, scheme)))
    before, after = (_extreme_controls(problem, p, controls, random) for _ in range(2))
    if gentle:
        rest, share = np.clip(0, *controls), np.geomspace(0.02, 1, _PATHS)[:, None]
        before, after = rest + share * (before - rest), rest + share * (after - rest)
    switches = np.where(np.arange(_PATHS) % 3, len(times), random.integers(len(times), size=_PATHS))
    # Some paths switch on a plane through the origin instead, which is how a resonance is pumped up.
    pumping, normals = np.arange(_PATHS) % 3 == 1, random.normal(size=(_PATHS, problem.nx))
    x = random.uniform(*starts, size=(_PATHS, problem.nx))
    far = 1e4 * max(1.0, np.abs(starts).max())  # a path that blows up says nothing about the scale
    paths, applied = [x], []
    for k, h in enumerate(np.diff(times)):
        sides = np.sum(normals * x / np.maximum(np.ptp(x, axis=0), 1e-9), axis=1) > 0
        u = np.where(np.where(pumping, sides, k < switches)[:, None], before, after)
        moved = advance(times[k : k + 1], np.array([h]), x, u, w, p)[0]
        sound = np.all(np.abs(moved) < far, axis=1, keepdims=True)
        x = np.clip(np.where(sound, moved, x), *bounds)
        paths.append(x)
        applied.append(u)
    return np.array(paths), np.array([*applied, u]), bool(sound.mean() > 0.5)


def _times(problem: Problem, w: Array, p: Array) -> Array:
    if problem.infinite:
        span = 2 / max(problem.discount_rate(p), 1e-3)
    else:
        span = np.ptp(problem.phase_times(w, p)) * (2 if problem.free_time else 1)
    if problem.discrete:
        return np.arange(min(np.ceil(span), MOST_STAGES) + 1.0)
    if problem.infinite or problem.free_time:
        return span * np.linspace(0, 1, 101) ** 2  # the goal may be passed very early
    return np.linspace(0, span, 65)


def _extreme_controls(
    problem: Problem, p: Array, controls: tuple[Array, Array], random: np.random.Generator
) -> Array:
    """One control for each path: most entries at a bound, the rest anywhere."""
    lower, upper = controls
    u = lower + (upper - lower) * np.clip(random.uniform(-0.5, 1.5, (_PATHS, problem.nu)), 0, 1)
    for indices, centre, radius in control_balls(problem, p):
        offset = u[:, indices] - centre
        length = np.linalg.norm(offset, axis=1, keepdims=True)
        u[:, indices] = centre + offset * np.minimum(1, radius / np.maximum(length, 1e-300))
    return u
