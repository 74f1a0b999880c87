"""The model as users see it: its declarations, and the ways to solve, explain and export it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ocdsl.language.model import DeclaredModel

if TYPE_CHECKING:  # the methods import what they need, so that `import ocdsl` stays quick
    from ocdsl.compiler.problem import Problem
    from ocdsl.results.solution import Solution
    from ocdsl.running.control.controller import Controller
    from ocdsl.running.explain import Explanation


class Model(DeclaredModel):
    """An optimal control problem.

    Parameters
    ----------
    name
        A title for plots and reports.
    horizon
        The final time: a number, `free(...)`, ``math.inf``, or (start, end). Leave it out to use phases.
    stages
        The number of stages of a discrete-time model, or ``math.inf``.
    discount
        A rate: integrals and sums weight time t with ``exp(-discount * t)``.

    Examples
    --------
    >>> import ocdsl as oc
    >>> m = oc.Model("move", horizon=1.0)
    >>> x = m.state("x", initial=0, final=2)
    >>> u = m.control("u")
    >>> m.dynamics(x.dot == u)
    >>> m.minimize(oc.integral(u**2))
    >>> round(m.solve("casadi").cost, 6)
    4.0
    """

    def compile(self) -> Problem:
        """The frozen problem that backends read. It is kept until the model changes."""
        from ocdsl.compiler.build import compiled

        return compiled(self)

    def solve(
        self,
        backend: str = "auto",
        *,
        method: str | None = None,
        steps: int | None = None,
        scheme: str | None = None,
        guess: Solution | Mapping[Any, Any] | None = None,
        parameters: Mapping[Any, Any] | None = None,
        tol: float | None = None,
        feasibility_tol: float | None = None,
        time_limit: float | None = None,
        seed: int | None = None,
        progress: bool | None = None,
        pure: bool = False,
        **options: Any,
    ) -> Solution:
        """Solve the model. A solve that fails returns a status; only bad input raises.

        Parameters
        ----------
        backend
            A name, ``"name:method"``, a chain such as ``"planning+casadi"``, ``"auto"`` or ``"global"``.
        steps, scheme
            The number of equal intervals and how to step across them. ``quadrature="left"`` overrides the
            scheme's own rule for integrals.
        guess
            A solution, or a dict from a variable or its name to a number, an array or a function of time.
        parameters
            New values for parameters, by name.
        tol, feasibility_tol
            The method's accuracy, and how far a constraint may be missed.
        time_limit
            Seconds, after which the best result so far is returned. Ctrl-C does the same.
        pure
            Run the published method alone, with no pilot, polish, repair or fallback.
        progress
            Whether a long solve shows a bar. By default it does on a terminal.
        **options
            The backend's own options.
        """
        from ocdsl.running.plans import solve

        common: dict[str, Any] = {
            "method": method,
            "steps": steps,
            "scheme": scheme,
            "guess": guess,
            "parameters": parameters,
        }
        common |= {"tol": tol, "feasibility_tol": feasibility_tol, "seed": seed, "pure": pure}
        return solve(self, backend, time_limit, progress, common | options)

    def explain(self) -> Explanation:
        """The structure that the compiler found, and for each backend: yes, or why not."""
        from ocdsl.running.explain import explain

        return explain(self)

    def controller(self, backend: str = "auto", **options: Any) -> Controller:
        """A receding-horizon controller: ``controller(x, t=0, parameters=None)`` gives the next control."""
        from ocdsl.running.control.controller import Controller

        return Controller(self, backend, **options)

    def to_pyomo(self, **options: Any) -> Any:
        """The discretised model as a Pyomo `ConcreteModel`. It takes the options of `solve`."""
        from ocdsl.running.solve import prepare

        job = prepare(self, "pyomo", **options)
        return job.backend.export(job.problem, job.request)  # type: ignore[attr-defined]

    def latex(self) -> str:
        """The model as LaTeX."""
        from ocdsl.symbolic.latex import latex

        return latex(self)

    def optimality_conditions(self) -> Any:
        """Pontryagin's necessary conditions, as SymPy expressions."""
        from ocdsl.symbolic.pontryagin import optimality_conditions

        return optimality_conditions(self)

    def _repr_latex_(self) -> str:
        return f"$${self.latex()}$$"
