"""Running a control on the model's own equations, to high accuracy."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.clock import compiling
from ocdsl.compiler.analysis.structure import structure
from ocdsl.compiler.analysis.time_data import MARGIN, has_sides
from ocdsl.compiler.problem import Problem, stack
from ocdsl.numerics.discretization import schemes
from ocdsl.numerics.discretization.timeline import timeline
from ocdsl.numerics.discretization.trajectory import Arc
from ocdsl.numerics.native.codegen import Native
from ocdsl.numerics.native.rows import RowFunction

from . import integrator

_NEWTON_STEPS = 5  # from the returned algebraic variables, which are close
_CHUNK_ENTRIES = 500_000  # 4 MB of samples at a time
_STIFF_STEPS = 20_000  # implicit steps on one interval before the replay counts as broken down


class Diverged(Exception):
    """The replay could not go on: the state left the finite numbers, or the steps became too small."""

    def __init__(self, time: float) -> None:
        super().__init__(time)
        self.time = float(time)


class Plant:
    """One phase's equations in native code.

    A control is clipped to its bounds, as an actuator would, and algebraic variables are solved afresh.
    """

    def __init__(self, problem: Problem, phase: int) -> None:
        self.problem, self.phase = problem, phase
        t, x, u, w, p = problem.stage_arguments
        this, free = problem.phases[phase], problem.nu - problem.nz
        acting = ca.fmin(ca.fmax(u, this.control_box.lower), this.control_box.upper)
        if problem.nz:
            residual, z = stack([c for c in this.path if c.algebraic])[0], u[free:]
            newton = problem.stage_function(
                u - ca.vertcat(ca.SX(free, 1), ca.solve(ca.jacobian(residual, z), residual))
            )
            for _ in range(_NEWTON_STEPS):
                acting = newton(t, x, acting, w, p)
        self._rates = ca.vertcat(*schemes.rates(problem, phase).call([t, x, acting, w, p]))
        self.native = Native(problem.stage_function(self._rates, acting), 0 if problem.nx > 50 else None)

    @cached_property
    def _jacobian(self) -> tuple[RowFunction, ca.Sparsity]:
        problem = self.problem
        jacobian = ca.horzcat(ca.jacobian(self._rates, problem.x), ca.SX(problem.nx + problem.nq, problem.nq))
        values = ca.vec(jacobian.nz[:]) if jacobian.nnz() else ca.SX(0, 1)
        return RowFunction(problem.stage_function(values)), jacobian.sparsity()

    def run(
        self,
        arc: Arc,
        skip: int,
        y: Array,
        sizes: Array,
        w: Array,
        p: Array,
        parts: int,
        restart: bool = False,
        stops: Array | None = None,
        sample_stops: bool = False,
    ) -> Iterator[tuple[Array, Array]]:
        """Advance y = (x, q) in place along an arc, and yield runs of intervals: their edges and samples.

        See `integrator.Integration` for `skip` and the samples. With `restart`, each interval starts from
        the arc's own state. `sizes` are the magnitudes of y, against which errors are measured.
        No step crosses one of the `stops`, which by default are where data jump or change quickly. With
        `sample_stops` each is a sample too, in no order between the first and the last of some interval.
        """
        problem, edges = self.problem, arc.edge_rows.astype(np.int64)
        parts = 1 if problem.discrete else parts
        width = 1 + problem.nx + problem.nu
        inputs = np.concatenate([np.zeros(width), w, p])
        t, u = arc.t, arc.u
        budget = int(np.clip(2e7 // max(1, len(self.native.tape)), 200, 20_000))
        count, smallest, stiff = max(1, _CHUNK_ENTRIES // ((parts + 1) * width)), 0.0, False
        margin = 0.0
        if has_sides(problem, self.phase):
            ends = problem.phase_times(w, p)
            margin = MARGIN * float(ends[-1] - ends[0] if np.isfinite(ends[-1]) else t[-1] - t[0])
        if stops is None:
            line = timeline(problem, self.phase, p, w, (float(t[0]), float(t[-1])))
            stops = np.zeros(0) if line is None else line.stops
        k = 0
        while k < len(edges) - 1:
            run = edges[k : k + (1 if stiff else count) + 1]
            inner, rows = stops[slice(*np.searchsorted(stops, t[run[[0, -1]]]))], slice(run[0], run[-1] + 1)
            if stiff:
                y[: problem.nx] = arc.x[run[0]] if restart else y[: problem.nx]
                samples, at_stops = np.zeros((1, parts + 1, width)), np.zeros((0, width))
                self._stiff_interval(t, u, run, skip, y, sizes, inputs, samples[0], inner, margin)
                outcome, done = integrator.DONE, 1
            else:
                arrays = {
                    "times": t[rows],
                    "controls": u[rows],
                    "starts": arc.x[rows if restart else slice(0)],
                }
                outcome, result = integrator.integrate(
                    arrays
                    | {"inputs": inputs, "edges": run - run[0], "y": y, "sizes": sizes, "stops": inner},
                    function=self.native.address,
                    nx=problem.nx,
                    nu=problem.nu,
                    parts=parts,
                    skip=skip,
                    discrete=int(problem.discrete),
                    restart=int(restart),
                    budget=budget + (int(2 / smallest) if smallest else 0),
                    smallest=smallest,
                    margin=margin,
                )
                samples, at_stops = (
                    result.samples.reshape(-1, parts + 1, width),
                    result.at_stops.reshape(-1, width),
                )
                done, y[:] = result.done, result.y if outcome == integrator.DONE else y
            if outcome == integrator.STIFF and not smallest:
                # Sliding along a jump defeats any error control, and an implicit method too.
                smallest, stiff = (1e-4, False) if structure(problem).dynamics_jumps else (0.0, True)
                continue
            if outcome != integrator.DONE or not np.isfinite(y).all():
                raise Diverged(t[run[done if outcome != integrator.DONE else 0]])
            yield run, _with_rows(samples, at_stops) if sample_stops and len(inner) else samples
            k += done

    def _stiff_interval(
        self,
        t: Array,
        u: Array,
        run: Array,
        skip: int,
        y: Array,
        sizes: Array,
        inputs: Array,
        samples: Array,
        stops: Array,
        margin: float,
    ) -> None:
        from scipy.integrate import Radau
        from scipy.sparse import csc_matrix

        nx, nu, n = self.problem.nx, self.problem.nu, len(y)
        rows = slice(run[0], run[0] + 1) if skip < 0 else slice(run[0] + skip, run[1] + 1)
        function, sparsity = self._jacobian
        cuts = np.cumsum([1, nx, nu, self.problem.nw])

        def load(time: float, state: Array) -> Array:
            control = schemes.lagrange_basis(t[rows], np.array([time]))[0] @ u[rows]
            inputs[: 1 + nx + nu] = np.concatenate([[np.clip(time, *inside)], state[:nx], control])
            return inputs

        def jacobian(time: float, state: Array) -> object:
            values = np.nan_to_num(function(*np.split(load(time, state), cuts))[0][0])
            matrix = csc_matrix((values, sparsity.row(), sparsity.colind()), shape=(n, n))
            return matrix if n > 30 else matrix.toarray()

        def record(j: int, state: Array) -> None:
            samples[j] = np.concatenate([[times[j]], state[:nx], self.native(load(times[j], state))[n:]])

        times = np.linspace(t[run[0]], t[run[1]], len(samples))
        cuts_in_time = stops[(stops > times[0] + 2 * margin) & (stops < times[-1] - 2 * margin)]
        rate, j = lambda time, state: self.native(load(time, state))[:n], 0
        for start, end in pairwise([times[0], *cuts_in_time, times[-1]]):
            inside = start + min(margin, (end - start) / 4), end - min(margin, (end - start) / 4)
            solver = Radau(rate, start, y, end, rtol=1e-8, atol=1e-8 * sizes, jac=jacobian)
            for _ in range(_STIFF_STEPS):
                try:
                    solver.step()
                except (ValueError, RuntimeError):  # NaN or a singular matrix inside SciPy
                    break
                while solver.status != "failed" and j < len(times) and times[j] <= solver.t:
                    record(j, solver.dense_output()(times[j]))
                    j += 1
                if solver.status != "running":
                    break
            if solver.status != "finished":
                raise Diverged(solver.t)
            y[:] = solver.y
        samples[-1, 0] = inside[1]


def _with_rows(samples: Array, rows: Array) -> Array:
    """The samples, with the rows that were filled in shared out evenly among the intervals."""
    rows = rows[~np.isnan(rows[:, 0])]
    extra = np.resize(rows, (len(samples), -(-len(rows) // len(samples)), samples.shape[2]))
    return np.concatenate([samples[:, :1], extra, samples[:, 1:]], axis=1)


def plant(problem: Problem, phase: int) -> Plant:
    with compiling():
        return problem.cached(("plant", phase), lambda: Plant(problem, phase))
