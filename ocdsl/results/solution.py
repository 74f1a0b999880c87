"""The one result type of every backend."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Feedback, Status
from ocdsl.compiler.problem import Problem
from ocdsl.errors import Error, ModelError, unknown
from ocdsl.results.verification.audit import Audit
from ocdsl.results.verification.referee import Check, in_user_units, referee, unchecked
from ocdsl.trace import Part, headline

from .record import Names, Record, shaped
from .units import View

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LAZY_FIELDS = ("costate", "hamiltonian", "sensitivity", "multipliers")


class Solution(Record):
    """What a solve returns. Index it with a variable, a name or any expression.

    Attributes
    ----------
    status, message
        How the solve ended, and why.
    cost
        The discrete problem's objective, recomputed by the core, in the user's sign.
    backend
        The backend that gave the arrays.
    trace
        One record for each part that ran: its algorithm, seconds, iterations and the cost after it.
    feasibility_tol
        How far a constraint was allowed to be missed.
    stats
        "seconds", "compile_seconds" (a part of them), "iterations", and what the method counts.

    Examples
    --------
    >>> import ocdsl as oc
    >>> sol = oc.models.load("double_integrator").solve("casadi", steps=100, scheme="euler")
    >>> sol.success, round(sol.cost, 5), sol["u"].shape
    (True, 2.47984, (101,))
    """

    def __init__(
        self,
        names: Names,
        candidate: Candidate,
        p: Array,
        problem: Problem | None,
        *,
        backend: str,
        cost: float,
        feasibility_tol: float,
        stats: dict[str, Any],
        audited: Audit | None = None,
        objection: str | None = None,
        judged_in: View | None = None,
        perturb: Callable[[Solution, Mapping[Any, Any]], Solution] | None = None,
    ) -> None:
        super().__init__(names, candidate.trajectory, p, problem)
        self.candidate, self.backend, self.cost = candidate, backend, cost
        self.status, self.message = Status(candidate.status), candidate.message
        self.feasibility_tol, self.stats = feasibility_tol, stats
        self._audit, self._objection, self._perturb = audited, objection, perturb
        self._judged_in, self._demoted = judged_in, False
        self._solve_again: Callable[[Solution, frozenset[str]], Solution] | None = None
        self._saved_data: Mapping[str, Array] = {}
        self._improvement: Callable[[], float | None] | float | None = None
        self.trace: tuple[Part, ...] = ()
        self._computed: dict[str, Any] = {}

    @property
    def algorithm(self) -> str:
        """A short line that names what ran."""
        return headline(self.trace) or self.backend

    @property
    def success(self) -> bool:
        """Whether the status is optimal or feasible: only arrays that pass the audit get either."""
        return self.status in (Status.optimal, Status.feasible)

    @property
    def lower_bound(self) -> float | None:
        """A proven bound on the discrete problem's minimum, or None."""
        return self._bound if self.names.sign > 0 else None

    @property
    def upper_bound(self) -> float | None:
        """A proven bound on the discrete problem's maximum, or None."""
        return self._bound if self.names.sign < 0 else None

    @property
    def _bound(self) -> float | None:
        """A path that is feasible only within the tolerance may undercut it by a little."""
        bound, sign = self.candidate.bound, self.names.sign
        if bound is None:
            return None
        return sign * float(min(bound, sign * self.cost) if self.success else bound)

    @cached_property
    def check(self) -> Check:
        """The referee's findings. What the verdict did not need is worked out on first use."""
        check, improvement = self._replayed, self._improvement
        return replace(check, improvement=improvement() if callable(improvement) else improvement)

    @cached_property
    def _replayed(self) -> Check:
        if self.trajectory is None or self.problem is None:
            return unchecked("There is no trajectory to replay.")
        view = self._judged_in or View(self.problem)
        check = referee(
            view.problem, view.normalised(self.trajectory), self.p, self.feasibility_tol, self._audit
        )
        check = in_user_units(view.problem, check)
        if self._objection:
            return replace(
                check, ok=False, message=self._objection + ("" if check.ok else f" {check.message}")
            )
        return check

    def policy(self, x: Any, t: float = 0.0) -> Any:
        """The feedback control at a state, or at one state a row. The last axis lists the controls."""
        points, single = self._points(x)
        controls = np.asarray(self._feedback.policy(points, float(t)))
        return controls[0] if single else controls

    def value(self, x: Any, t: float = 0.0) -> Any:
        """The cost to go from a state, or from one state a row."""
        points, single = self._points(x)
        values = self.names.sign * np.asarray(self._feedback.value(points, float(t)))
        return float(values[0]) if single else values

    def costate(self, x: Any) -> Array:
        """The gradient of the cost to go with respect to a state, on `t`."""
        block = self._find(x, self.names.states, what="state")[1]
        return shaped(self.names.sign * self._required("costate")[:, block.slice], block.shape)  # type: ignore[no-any-return]

    def sensitivity(self, p: Any) -> Any:
        """The derivative of the optimal cost with respect to a parameter."""
        if (name := getattr(p, "name", p)) in self._data:
            return self._with_data_as_parameters([name]).sensitivity(name)
        block = self._find(p, self.names.parameters, what="parameter")[1]
        return shaped(self.names.sign * np.ravel(self._required("sensitivity"))[block.slice], block.shape)

    @property
    def hamiltonian(self) -> Array:
        """The integrand plus the costate times the dynamics, on `t`."""
        return self.names.sign * np.asarray(self._required("hamiltonian"))

    @property
    def multipliers(self) -> Mapping[str, Array]:
        """The multipliers of the minimised problem, by a constraint's name or a bounded variable's."""
        return self._required("multipliers")  # type: ignore[no-any-return]

    def perturb(self, parameters: Mapping[Any, Any]) -> Solution:
        """A first-order update to new parameter values, with no new solve. The `wasp` backend offers it."""
        if self._perturb is None:
            origin = f"is from {self.backend}" if self.problem else "was loaded or came from another process"
            raise Error(f"This solution {origin}, and cannot be perturbed. Use a successful wasp solve.")
        return self._perturb(self, parameters)

    def plot(self, kind: str = "trajectory", **options: Any) -> Figure:
        """A Matplotlib figure: the "trajectory", the "history" of the best cost, or the "value" function."""
        from ocdsl.results.reporting import plots

        if kind == "value" or (kind == "trajectory" and self.trajectory is None and self.candidate.feedback):
            from ocdsl.results.reporting.value_plot import plot_value

            self._feedback  # noqa: B018 - raises if there is none
            return plot_value(self, **options)
        if kind not in ("trajectory", "history"):
            raise unknown("plot", kind, ("trajectory", "history", "value"))
        if options:
            raise ModelError(f"The {kind} plot takes no options, but got {', '.join(options)}.")
        if kind == "history":
            return plots.plot_history(self)
        title = f"{self.names.model}: {self.backend}, {self.status}, cost {self.cost:.7g}"
        return plots.plot_trajectories({self.backend: self}, title, self.candidate.knots)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the solution, with the referee's findings, to a file that `ocdsl.load` reads."""
        from .storage import save

        save(self, path)

    def to_html(self, path: str | PathLike[str]) -> None:
        """Write a self-contained page with the model, the referee's findings and the plots."""
        from ocdsl.results.reporting.comparison import Comparison

        model = self.problem.model if self.problem else None
        Comparison(self.names.model, {self.backend: self}, {}, model).to_html(path)

    def __repr__(self) -> str:
        return f"<Solution of {self.names.model!r} by {self.backend}: {self.status}, cost {self.cost:.8g}>"

    def __reduce__(self) -> tuple[Any, ...]:
        from .storage import from_bytes, to_bytes

        return from_bytes, (to_bytes(self),)

    @property
    def _data(self) -> Mapping[str, Array]:
        return self.problem.data if self.problem else self._saved_data

    def _read(self, key: Any, times: Array | None) -> Any:
        name = key.name if getattr(key, "kind", None) == "parameter" else key if isinstance(key, str) else ""
        return self._saved_data[name] if name in self._saved_data else super()._read(key, times)

    def _with_data_as_parameters(self, names: Iterable[str]) -> Solution:
        """Long data are compiled in as constants, so a derivative in them takes a second solve, from here."""
        wanted = frozenset(names)
        if self._solve_again is None:
            raise Error(f"This solution was loaded, and has no derivatives in {min(wanted)!r}. Solve again.")
        if (key := f"data {sorted(wanted)}") not in self._computed:
            self._computed[key] = self._solve_again(self, wanted)
        return self._computed[key]  # type: ignore[no-any-return]

    def _optional(self, field: str) -> Any:
        if field not in self._computed:
            value = getattr(self.candidate, field)
            value = value() if callable(value) else value
            if field == "multipliers" and value is not None and self.problem and self.trajectory:
                from .multipliers import of_folded

                costate = self._optional("costate")
                value = {**of_folded(self.problem, self.trajectory, self.p, value, costate), **value}
            self._computed[field] = value
        return self._computed[field]

    def _required(self, field: str) -> Any:
        if (value := self._optional(field)) is None:
            raise Error(f"This {self.backend} solution has no {field}. A successful casadi solve gives it.")
        return value

    @property
    def _feedback(self) -> Feedback:
        if self.candidate.feedback is None:
            raise Error(
                f"This {self.backend} solution has no feedback law. The hjb and wasp backends give one."
            )
        return self.candidate.feedback

    def _points(self, x: Any) -> tuple[Array, bool]:
        labels = self.names.states.labels
        try:
            points = np.array(x, dtype=float)
        except (TypeError, ValueError):
            points = np.array(math.nan)
        single = points.ndim < 2 and points.size == len(labels)
        if single or (points.ndim == 1 and len(labels) == 1):
            points = points.reshape(-1, len(labels))
        if points.ndim != 2 or points.shape[1] != len(labels) or not np.isfinite(points).all():
            raise ModelError(f"Give finite states in the order ({', '.join(labels[:12])}), one row a point.")
        return points, single
