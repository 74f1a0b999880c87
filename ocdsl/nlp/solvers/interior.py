"""What every route to IPOPT shares: the options, the evaluation of iterates, and the endings."""

from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.errors import ModelError
from ocdsl.nlp.outcome import Settings

from .scaled import Iterate, Nlp, Result

_ENDINGS = {
    0: (Status.optimal, "IPOPT converged"),
    1: (Status.optimal, "IPOPT converged to its acceptable level"),
    2: (Status.infeasible, "IPOPT found no point nearby that meets the constraints"),
    3: (Status.failed, "IPOPT's steps became too small"),
    4: (Status.unbounded, "the solution grows without bound"),
    6: (Status.optimal, "IPOPT solved the equations, which leave nothing to choose"),
    -1: (Status.failed, "IPOPT reached its limit of iterations"),
    -2: (Status.failed, "IPOPT could not get back to the constraints"),
    -3: (Status.failed, "IPOPT could not compute a step"),
    -4: (Status.failed, "IPOPT reached its limit of processor time (max_cpu_time)"),
    -5: (Status.failed, "IPOPT reached its limit of time (max_wall_time)"),
    -10: (Status.failed, "there are more equality constraints than unknowns"),
    -13: (Status.failed, "the model or one of its derivatives is not a number"),
    -102: (Status.failed, "IPOPT ran out of memory"),
}
_DIVERGED, _STOPPED, _BAD_OPTION = 4, 5, -12
_FEASIBLE, _FAR = 1e-8, 1e-2  # scaled violations: good enough to return, and too large to trust multipliers
_SADDLE = 1e-6  # IPOPT's inertia correction; below this it only mends rounding
_FADING = 0.6  # a step: the damping is gone after about 30, and so are the Gauss-Newton steps
_LEAST_DAMPING, _LARGE = 1e-3, 2000  # for more unknowns than that; see `Run`
_GAUSS_NEWTON_STEPS, _LENGTHENING = 30, 1.06  # the trust radius doubles in twelve steps
_MOST_HALVINGS, _MOST_REGULARIZATION = 3, 10.0  # a step cut to an eighth was too long; scaled curvature is 1


def ipopt_options(settings: Settings, warm: bool) -> dict[str, Any]:
    """The options for an NLP that is scaled already. `warm` says that the start has multipliers."""
    near = warm or settings.near
    push = 1e-3 if near else 1e-2
    options = {
        "print_level": 0,
        "sb": "yes",
        "option_file_name": "",
        "nlp_scaling_method": "none",
        "tol": float(settings.tol),
        "acceptable_tol": max(1e-6, settings.tol),
        "acceptable_iter": 8,
        "constr_viol_tol": min(1e-9, 1e-3 * settings.feasibility_tol),
        "acceptable_constr_viol_tol": 1e-9,
        "bound_relax_factor": 1e-11,
        "max_iter": int(settings.max_iterations),
        "diverging_iterates_tol": 1e13,
        "theta_max_fact": 1e4 if settings.trust_radius == np.inf else 30.0,
        "mu_strategy": "adaptive" if settings.adaptive else "monotone",
        "mu_init": settings.barrier
        or (1e-7 if warm else 0.1 if not near else 1e-4 if settings.adaptive else 1e-5),
        "bound_push": push,
        "bound_frac": push,
        "slack_bound_push": push,
        "slack_bound_frac": push,
        "mu_oracle": "probing" if near or settings.predictor_corrector else "quality-function",
        "corrector_type": "affine"
        if settings.adaptive and (near or settings.predictor_corrector)
        else "none",
        "constr_mult_init_max": 1e9 if near else 0.0 if settings.predictor_corrector else 1e3,
        "bound_mult_init_method": "mu-based" if near else "constant",
        "warm_start_init_point": "yes" if warm else "no",
        # QAMD copes with the dense column of a free final time. Near a solution our own scaling holds, but
        # far from one MUMPS would delay so many pivots that its factors became dense.
        "mumps_pivot_order": 6,
        "mumps_permuting_scaling": 0,
        "mumps_mem_percent": 100,
        "mumps_scaling": 0 if near else 7,
        "min_refinement_steps": 0,
    }
    for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"):
        options[f"warm_start_{name}"] = 1e-6
    return options


def hessian_pattern(nlp: Nlp) -> tuple[Array, Array]:
    """The NLP's own, and then the diagonal for the damping. IPOPT adds entries that share a place."""
    rows, columns = (np.append(index, np.arange(len(nlp.lower))) for index in nlp.hessian_entries)
    return rows, columns


class Run:
    """One solve: evaluates each point once, and keeps the best feasible iterate in case it is cut short."""

    def __init__(self, nlp: Nlp, settings: Settings, start: Array) -> None:
        self.nlp, self.monitor, self.y = nlp, settings.monitor, start.copy()
        self.address = self.y.ctypes.data
        self.iterations, self.best, self.lowest = 0, start, np.inf
        self._saddle, self._patience, self._last_close = False, settings.patience, 0
        self._gauss_newton, self._violation = settings.gauss_newton, np.inf
        self._trust_radius, self._last = settings.trust_radius, start
        self._regularization, self._diagonal = 0.0, np.zeros(len(start))
        self._reach: Array | None = None
        self.error: BaseException | None = None
        # With no multipliers yet the Hessian may be zero, and MUMPS fills a large singular matrix completely.
        self._damping = max(
            settings.damping, _LEAST_DAMPING * (len(start) > _LARGE and not settings.warm_start)
        )
        self.moved()

    def hessian(self, multipliers: Array) -> Array:
        """The entries of `hessian_pattern`."""
        damping = self._damping * _FADING**self.iterations * multipliers[0]
        damping = max(damping, self._regularization * multipliers[0])
        if self._gauss_newton and self.iterations <= _GAUSS_NEWTON_STEPS and self._violation > _FAR:
            damping = max(damping, multipliers[0])
            multipliers = np.append(multipliers[0], multipliers[1:] * (multipliers[0] == 0))
        self._diagonal.fill(damping)
        return np.concatenate([self.nlp.hessian(multipliers), self._diagonal])

    def moved(self) -> None:
        self.values = self.nlp.values(self.y)
        if self._reach is not None and np.count_nonzero(np.abs(self.y - self._last) > self._reach):
            self.values[:] = np.nan  # IPOPT has no trust region, but it halves a step that ends here
        self._derivatives: tuple[Array, Array] | None = None

    def derivatives(self) -> tuple[Array, Array]:
        if self._derivatives is None:
            self._derivatives = self.nlp.derivatives()
        return self._derivatives

    def progress(self, mode: int, iteration: int, objective: float, violation: float, *more: Any) -> bool:
        self.iterations, self._violation, self._saddle = iteration, violation, more[3] > _SADDLE
        if mode == 0 and violation < _FEASIBLE and self.values[0] == objective < self.lowest:
            self.best, self.lowest = self.y.copy(), objective
        if self._trust_radius < np.inf:
            self._limit_next_step(mode == 0, *more)
        self.monitor.update()
        if mode == 0 and violation <= _FAR:
            self._last_close = iteration
        lost = iteration - self._last_close >= self._patience or (mode != 0 and iteration >= self._patience)
        return self.error is None and not lost and not self.monitor.stop

    def _limit_next_step(self, regular: bool, slope: float, _: float, length: float, *more: Any) -> None:
        """After a step that was cut far back, as in a flat valley, add curvature to shorten the next."""
        self._last, self._reach = self.y.copy(), self._trust_radius * (1 + np.abs(self.y))
        self._trust_radius *= _LENGTHENING
        added, trials = more[0], more[3]
        if regular and trials > _MOST_HALVINGS and length > 0:
            self._regularization = min(
                4 * max(self._regularization + added, slope / length), _MOST_REGULARIZATION
            )
        else:
            self._regularization /= 2

    def result(self, code: int, point: Iterate) -> Result:
        if self.error is not None:
            raise self.error
        if code == _BAD_OPTION:
            raise ModelError("IPOPT cannot use these solver_options; a linear solver may not be installed.")
        status, message = _ENDINGS.get(code, (Status.failed, f"IPOPT stopped with code {code}"))
        if code == _STOPPED:
            message = f"stopped by {self.monitor.why}" if self.monitor.stop else "IPOPT made no headway"
        if code == _DIVERGED and self._violation > _FAR * np.abs(point.y).max():
            status, message = Status.failed, "the variables ran away without meeting the constraints"
        if status in (Status.failed, Status.infeasible) and self.lowest < np.inf:
            return Result(Status.feasible, message, Iterate(self.best), self.iterations)
        return Result(status, message, point, self.iterations, self._saddle)
