"""Fatrop, an interior point method that factors stage by stage, on the NLP's own compiled kernels.

Fatrop wants x[k+1] = F(x[k], u[k]), with costs and constraints on one stage each. Under an explicit scheme
the defects have that form. Any other unknown is a control of the stage that first needs it, and later stages
carry copies of it, as they carry the running sums of integrals. The copies are linear, so only their Newton
steps matter: their rows always read zero, and every value is computed from the unknowns themselves.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Status
from ocdsl.clock import compiling
from ocdsl.monitor import Monitor
from ocdsl.nlp.outcome import Settings
from ocdsl.nlp.transcription.program import Terms
from ocdsl.nlp.transcription.transcription import Transcription

from .plugins import call, plugin
from .scaled import Iterate, Result, Scaled

_EXPLICIT = ("discrete", "euler", "heun", "rk4")
_REJECTED = 1e30  # in place of NaN at a trial point; Fatrop's line search would never leave a NaN


def _first_stages(nlp: Transcription) -> tuple[Array, Array, int]:
    """For each unknown, the stage that first needs it and the explicit defect that gives it (or 0); and the
    number of intervals in all phases."""
    (stage, defect), count = np.zeros((2, nlp.program.n), dtype=int), 0
    for section in nlp.sections:
        of_row = count + np.maximum(np.searchsorted(section.edges, np.arange(len(section.states))) - 1, 0)
        stage[section.states] = of_row[:, None]
        for piece in section.pieces:
            stage[piece.unknowns] = count + piece.intervals[:, None, None]
        if nlp.grid.scheme != "radau":
            stage[section.controls] = of_row[-len(section.controls) :, None]
        if nlp.grid.scheme in _EXPLICIT:
            stage[section.states[1:]] += 1
            defect[section.states[1:]] = section.defects[0].rows[:, 0]
        count += len(section.degrees)
    stage[nlp.integrals] = count - 1
    return stage, defect, count


class _StageForm:
    """Where each unknown, row and derivative of a scaled NLP goes in Fatrop's order.

    A stage's variables are: an idle state (Fatrop needs one), the running sums, the copies, the states that
    defects give, and the controls. Its rows are the gaps to the next stage's states, and then its own.
    """

    def __init__(self, nlp: Transcription, scaled: Scaled) -> None:
        first, defect, count = _first_stages(nlp)
        number = np.cumsum(scaled.live) - 2  # of a program's row among the scaled constraints
        first, given, defect = (
            first[scaled.columns],
            defect[scaled.columns] > 0,
            number[defect[scaled.columns]],
        )
        (rows, columns), (left, right), n = scaled.jacobian_entries, scaled.hessian_entries, len(first)
        sums, m = number[nlp.sums], len(scaled.row_lower)
        summed, next_state = np.isin(rows, sums), given[columns] & (defect[columns] == rows)
        ordinary, stage, last = ~summed & ~next_state, np.zeros(m, dtype=int), first.copy()
        np.maximum.at(stage, rows[ordinary], first[columns[ordinary]])
        stage[defect[given]], stage[sums] = first[given] - 1, count
        paired = np.maximum(first[left], first[right])
        np.maximum.at(last, columns[ordinary], stage[rows[ordinary]])
        np.maximum.at(last, np.append(left, right), np.tile(paired, 2))

        # Variables, by stage and then by kind. The idle state and the sums are numbered from n on.
        lives = np.append(last - first + 1, np.full(1 + len(sums), count + 1))
        born = np.append(first, np.zeros(1 + len(sums), dtype=int))
        owner = np.repeat(np.arange(len(lives)), lives)
        starts = np.cumsum(lives) - lives
        age = np.arange(len(owner)) - starts[owner]
        at, own = born[owner] + age, (age == 0) & (owner < n)
        control = own & ~np.append(given, np.zeros(1 + len(sums), dtype=bool))[owner]
        place = np.argsort(np.lexsort((owner, control, at)))

        def variable(unknown: Array, k: Array) -> Array:
            return place[starts[unknown] + k - born[unknown]]

        # Rows: a gap for each state after the first stage, a zero for each state on it, and the others.
        states = np.flatnonzero(~control)
        plain = np.setdiff1d(np.arange(m), defect[given])
        opening = at[states] == 0
        keys = (
            np.append(place[states], plain),
            np.append(opening, np.ones(len(plain))),
            np.append(at[states] - ~opening, stage[plain]),
        )
        line, gap = np.argsort(np.lexsort(keys)), np.zeros(len(owner), dtype=int)
        gap[place[states]] = line[: len(states)]
        self.home = variable(np.arange(n), first)
        self.row, self.weight = np.zeros(m, dtype=int), np.ones(m)
        self.row[plain], self.row[defect[given]] = line[len(states) :], gap[self.home[given]]
        self.weight[defect[given]] = -1 / (
            scaled.factor[scaled.rows[1:]][defect[given]] * scaled.size[scaled.columns][given]
        )
        self.n, self.m, self.origin = len(owner), len(line), owner[np.argsort(place)]
        self.equality = np.ones(self.m, dtype=bool)
        self.equality[self.row] = scaled.row_lower == 0

        # A sum's entry goes into the gap of its running sum, or on the last stage into its own row.
        total = np.zeros(m, dtype=int)
        total[sums] = n + 1 + np.arange(len(sums))
        running = summed & (first[columns] < count)
        target = self.row[rows]
        target[running] = gap[variable(total[rows[running]], first[columns[running]] + 1)]
        where = variable(columns, np.where(ordinary, stage[rows], first[columns]))
        linear = states[~own[states]]
        copied = linear[age[linear] > 0]
        ones = np.concatenate([np.ones(len(linear)), -np.ones(len(copied)), np.ones(len(sums))])
        self.jacobian = _Sparse(
            np.concatenate([target, gap[place[linear]], gap[place[copied]], self.row[sums]]),
            np.concatenate(
                [where, place[linear], place[copied - 1], variable(total[sums], np.full(len(sums), count))]
            ),
            np.append(np.arange(len(rows)), np.full(len(ones), len(rows))),
            np.append(np.where(running, -1.0, self.weight[rows]), ones),
            (self.m, self.n),
        )
        a, b, entries, off = (
            variable(left, paired),
            variable(right, paired),
            np.arange(len(left)),
            left != right,
        )
        both = np.append(a, b[off]), np.append(b, a[off]), np.append(entries, entries[off])
        self.hessian = _Sparse(*both, np.ones(len(both[2])), (self.n, self.n))
        owned = np.append(at[states][opening], stage[plain])
        counts = {"nx": at[states], "nu": at[control], "ng": owned}
        self.sizes = {name: np.bincount(k, minlength=count + 1).tolist() for name, k in counts.items()} | {
            "N": count
        }


class _Sparse:
    """A matrix in CasADi's order, whose entries are weighted sums of some values."""

    def __init__(
        self, rows: Array, columns: Array, sources: Array, weights: Array, shape: tuple[int, int]
    ) -> None:
        keys, target = np.unique(columns * shape[0] + rows, return_inverse=True)
        self.columns, self.rows = np.divmod(keys, shape[0])
        self.pattern = ca.Sparsity.triplet(*shape, self.rows.tolist(), self.columns.tolist())
        self._terms = Terms(target, sources, weights)

    def __call__(self, values: Array) -> Array:
        return self._terms.apply(values, len(self.rows))


class _Callback(ca.Callback):
    """A Python function of arrays, in place of one that CasADi would derive from an expression."""

    def __init__(
        self, name: str, inputs: list[ca.Sparsity], outputs: list[ca.Sparsity], function: Callable[..., Any]
    ) -> None:
        super().__init__()
        self._inputs, self._outputs, self._function = inputs, outputs, function
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
        values = self._function(*(np.frombuffer(a) for a in (arguments[0], *arguments[2:])))
        for result, value in zip(results, values, strict=True):
            if result is not None and len(result):
                np.frombuffer(result)[:] = value
        return 0


def _wrapped(callback: ca.Function) -> ca.Function:
    inputs = callback.mx_in()
    return ca.Function(callback.name(), inputs, callback.call(inputs))


class _Fatrop:
    """Fatrop for one scaled NLP.

    It cannot be interrupted, and would regularise a NaN for ever. So once the solve is `abandoned`, it is
    shown a problem that is solved already, with no cost and no violation, and ends within a few steps.
    """

    def __init__(self, nlp: Transcription, scaled: Scaled, options: dict[str, Any]) -> None:
        self.scaled, self.form = scaled, _StageForm(nlp, scaled)
        form, one, none = self.form, ca.Sparsity.dense(1), ca.Sparsity.dense(0, 1)
        x, g, met = ca.Sparsity.dense(form.n), ca.Sparsity.dense(form.m), form.equality - 1.0
        slopes = form.jacobian(np.append(scaled.derivatives()[1], 1.0)) * form.equality[form.jacobian.rows]
        self._solved = {"f": 0.0, "g": met, "gradient": np.zeros(form.n), "jacobian": slopes, "hessian": 0.0}
        functions = {
            "nlp_f": ([x, none], {"f": one}),
            "nlp_g": ([x, none], {"g": g}),
            "nlp_grad_f": ([x, none], {"gradient": x}),
            "nlp_jac_g": ([x, none], {"g": g, "jacobian": form.jacobian.pattern}),
            "nlp_hess_l": ([x, none, one, g], {"pull": x, "hessian": form.hessian.pattern}),
        }
        self._callbacks = [
            _Callback(name, inputs, list(outputs.values()), partial(self._answer, tuple(outputs)))
            for name, (inputs, outputs) in functions.items()
        ]
        # CasADi's interface to Fatrop borrows scratch space from these, and a bare callback has none.
        cache = {callback.name(): _wrapped(callback) for callback in self._callbacks}
        unknowns = ca.MX.sym("x", form.n)
        stand_in = {"x": unknowns, "f": unknowns[0], "g": ca.DM(form.jacobian.pattern, 1) @ unknowns}
        own = {"structure_detection": "manual", "equality": form.equality.tolist()}
        self.solver = plugin("fatrop", stand_in, {**own, **form.sizes, "cache": cache, "fatrop": options})
        self.begin(Monitor())

    def begin(self, monitor: Monitor) -> None:
        self._monitor, self._point, self._known = monitor, b"", dict[str, Any]()
        self.iterations, self.abandoned = 0, False
        self.error: BaseException | None = None

    def _answer(self, names: tuple[str, ...], x: Array, *multipliers: Array) -> list[Any]:
        try:
            if not self.abandoned:
                self._evaluate(x, derivatives=names[-1] not in ("f", "g"))
            if multipliers and not self.abandoned:
                self._curve(*multipliers)
        except BaseException as error:  # it cannot cross Fatrop's frames
            self.error, self.abandoned = error, True
        known, jacobian = self._solved if self.abandoned else self._known, self.form.jacobian
        if multipliers:
            pull = np.bincount(jacobian.columns, known["jacobian"] * multipliers[1][jacobian.rows], len(x))
            known["pull"] = multipliers[0] * known["gradient"] + pull
        return [known[name] for name in names]

    def _evaluate(self, x: Array, derivatives: bool) -> None:
        form = self.form
        if (point := x.tobytes()) != self._point:
            values, rows = self.scaled.values(x[form.home]), np.zeros(form.m)
            if not math.isfinite(np.add.reduce(values)):
                values[:] = _REJECTED
            rows[form.row] = values[1:] * form.weight
            self._point, self._known = point, {"f": values[0], "g": rows}
        if derivatives and "gradient" not in self._known:
            (own, entries), gradient = self.scaled.derivatives(), np.zeros(len(x))
            gradient[form.home] = own
            self._known |= {"gradient": gradient, "jacobian": form.jacobian(np.append(entries, 1.0))}
            self.abandoned = not math.isfinite(np.add.reduce(own) + np.add.reduce(entries))

    def _curve(self, weight: Array, multipliers: Array) -> None:
        form, self.iterations = self.form, self.iterations + 1
        self._monitor.update()
        hessian = self.scaled.hessian(np.append(weight, multipliers[form.row] * form.weight))
        self._known["hessian"] = form.hessian(hessian)
        self.abandoned = self._monitor.stop or not math.isfinite(np.add.reduce(hessian))


def solve_with_fatrop(nlp: Transcription, scaled: Scaled, start: Iterate, settings: Settings) -> Result:
    if not np.isfinite(scaled.values(start.y)).all() or not np.isfinite(scaled.derivatives()[1]).all():
        return Result(Status.failed, "the model or one of its derivatives is not a number", start, 0)
    # Its recursion loses digits as the barrier vanishes, so it cannot meet IPOPT's tolerances.
    options = {"print_level": 0, "tol": max(settings.tol, 2e-8), "constr_viol_tol": 1e-9}
    options |= {"tol_acceptable": 1e-6, "acceptable_iter": 3, "max_iter": min(1000, settings.max_iterations)}
    options |= {"mu_init": 1e-4 if settings.near else 1.0, **settings.solver_options}
    built: dict[object, _Fatrop] = nlp.problem.cached("fatrop", dict)
    key = scaled, repr(options)
    if key not in built:
        with compiling():
            built[key] = _Fatrop(nlp, scaled, options)
        if len(built) > 4:
            del built[next(iter(built))]
    fatrop, form = built[key], built[key].form
    lower, upper = np.full(form.n, -np.inf), np.full(form.n, np.inf)
    lower[form.home], upper[form.home] = scaled.lower, scaled.upper
    bounds = {"lbx": lower, "ubx": upper, "lbg": np.where(form.equality, 0.0, -np.inf), "ubg": 0.0}
    fatrop.begin(settings.monitor)
    x = np.append(start.y, np.zeros(1 + len(nlp.sums)))[form.origin]
    found = call(fatrop.solver, dict(settings.solver_options), x0=x, **bounds)
    if fatrop.error is not None:
        raise fatrop.error
    if found is None or fatrop.abandoned or not fatrop.solver.stats()["success"]:
        why = f"stopped by {settings.monitor.why}" if settings.monitor.stop else "Fatrop did not converge"
        return Result(Status.failed, why, Iterate(start.y), fatrop.iterations)
    point = Iterate(found["x"][form.home], found["lam_g"][form.row] * form.weight)
    return Result(Status.optimal, "Fatrop converged", point, fatrop.iterations)
