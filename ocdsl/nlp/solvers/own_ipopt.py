"""The user's own build of IPOPT, through cyipopt."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.errors import ModelError
from ocdsl.nlp.outcome import Settings

from .interior import Run, hessian_pattern, ipopt_options
from .ipopt import typed_options
from .scaled import Iterate, Nlp, Result


def solve_with_cyipopt(nlp: Nlp, start: Iterate, settings: Settings) -> Result:
    """The same solve with the user's own build of IPOPT."""
    try:
        import cyipopt
    except ImportError:
        raise ModelError("solver='cyipopt' needs its package: pip install cyipopt.") from None
    run = Run(nlp, settings, start.y)

    def at(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(y: Array, *rest: Any) -> Any:
            if not np.array_equal(y, run.y):
                run.y[:] = y
                run.moved()
            values = function(*rest)
            if not np.isfinite(values).all():
                raise cyipopt.CyIpoptEvaluationError()
            return values

        return call

    callbacks = SimpleNamespace(
        objective=at(lambda: run.values[0]),
        constraints=at(lambda: run.values[1:]),
        gradient=at(lambda: run.derivatives()[0]),
        jacobian=at(lambda: run.derivatives()[1]),
        jacobianstructure=lambda: nlp.jacobian_entries,
        hessian=at(lambda multipliers, weight: run.hessian(np.append(weight, multipliers))),
        hessianstructure=lambda: hessian_pattern(nlp),
        intermediate=lambda *arguments: run.progress(*arguments),
    )
    bounds = nlp.lower, nlp.upper, nlp.row_lower, nlp.row_upper
    solver = cyipopt.Problem(len(start.y), len(nlp.row_lower), callbacks, *bounds)
    given = typed_options(settings.solver_options, strict=False)
    for name, value in (ipopt_options(settings, start.rows is not None) | given).items():
        try:
            solver.add_option(name, value)
        except (TypeError, OverflowError):
            if name in given:  # a build without MUMPS lacks some of our own
                raise ModelError(f"IPOPT has no option {name!r} that takes {value!r}.") from None
    duals = {} if start.rows is None else {"lagrange": start.rows, "zl": start.lower, "zu": start.upper}
    y, info = solver.solve(start.y, **{name: list(np.asarray(values)) for name, values in duals.items()})
    return run.result(info["status"], Iterate(y, info["mult_g"], info["mult_x_L"], info["mult_x_U"]))
