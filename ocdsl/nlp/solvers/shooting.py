"""Single shooting: the multiple-shooting NLP with its states eliminated by a rollout.

The derivatives come from the sparse ones of the full NLP, by the implicit function theorem.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.nlp.transcription.transcription import Transcription
from ocdsl.numerics.discretization.rollout import roll_out

from .scaled import Iterate, Result, Scaled


def dependent_states(nlp: Transcription) -> Array:
    """The unknowns that the controls and the first state determine."""
    return np.concatenate(nlp.states)[1:].ravel()


class SingleShooting:
    """An `Nlp` in the controls, the first state and the static unknowns. Bounds on states become rows."""

    def __init__(self, nlp: Transcription, full: Scaled) -> None:
        self.full, self._p, self._states = full, nlp.program.constants[nlp.p], dependent_states(nlp)
        self._nlp = nlp
        self._dependent = np.searchsorted(full.columns, self._states)
        self._chosen = np.setdiff1d(np.arange(len(full.columns)), self._dependent)
        defects = [d.rows.ravel() for section in nlp.sections for d in section.defects]
        self._defects = np.searchsorted(full.rows, np.concatenate([*defects, nlp.links.ravel()]))
        self._kept = np.setdiff1d(np.arange(len(full.rows)), self._defects)
        self._bounded = self._dependent[(np.isfinite(full.lower) | np.isfinite(full.upper))[self._dependent]]
        self.lower, self.upper = full.lower[self._chosen], full.upper[self._chosen]
        self.row_lower = np.concatenate([full.row_lower[self._kept[1:] - 1], full.lower[self._bounded]])
        self.row_upper = np.concatenate([full.row_upper[self._kept[1:] - 1], full.upper[self._bounded]])
        n = len(self._chosen)
        self.jacobian_entries = np.divmod(np.arange(len(self.row_lower) * n), max(n, 1))
        self.hessian_entries = np.tril_indices(n)
        self._y = np.zeros(len(full.columns))
        self._linear: tuple[Any, Any, Array] | None = None

    def narrow(self, start: Iterate) -> Iterate:
        return Iterate(start.y[self._chosen])

    def widen(self, result: Result) -> Result:
        """The same result for the full NLP, with the adjoints as the multipliers of its defects."""
        finite = np.isfinite(self.values(result.point.y)).all()
        rows = (
            self._multipliers(np.append(1.0, result.point.rows))[1:]
            if finite and result.point.rows is not None
            else None
        )
        return replace(result, point=Iterate(self._y.copy(), rows))

    def values(self, y: Array) -> Array:
        self._y[self._chosen], self._linear = y, None
        nlp, grid, p, z = self._nlp, self._nlp.grid, self._p, self.full.expand(self._y)
        w, first, controls = z[nlp.statics], z[nlp.states[0][0]], [z[index] for index in nlp.controls]
        times = grid.mesh.times(nlp.problem, w, p)
        path = roll_out(nlp.problem, times, first, controls, w, p, grid.scheme, grid.quadrature)
        states = np.concatenate([arc.x for arc in path.arcs])[1:].ravel()
        self._y[self._dependent] = states / self.full.size[self._states]
        return np.concatenate([self.full.values(self._y)[self._kept], self._y[self._bounded]])

    def _linearised(self) -> tuple[Any, Any, Array]:
        """The kept rows' Jacobian, the defects' factors, and the derivative of all unknowns."""
        if self._linear is None:
            from scipy import sparse
            from scipy.sparse.linalg import splu

            gradient, entries = self.full.derivatives()
            shape = len(self.full.row_lower), len(gradient)
            rows = sparse.csr_matrix((np.nan_to_num(entries), self.full.jacobian_entries), shape)
            rows = sparse.vstack([sparse.csr_matrix(gradient), rows], format="csr")
            defects, tangent = rows[self._defects].tocsc(), np.zeros((len(gradient), len(self._chosen)))
            factors = splu(defects[:, self._dependent], "NATURAL", diag_pivot_thresh=0.0)
            tangent[self._chosen, np.arange(len(self._chosen))] = 1.0
            tangent[self._dependent] = -factors.solve(defects[:, self._chosen].toarray())
            self._linear = rows[self._kept], factors, tangent
        return self._linear

    def derivatives(self) -> tuple[Array, Array]:
        rows, _, tangent = self._linearised()
        reduced = np.vstack([rows @ tangent, tangent[self._bounded]])
        return reduced[0], reduced[1:].ravel()

    def _multipliers(self, multipliers: Array) -> Array:
        rows, factors, _ = self._linearised()
        result = np.zeros(len(self.full.rows))
        result[self._kept], on_states = np.split(multipliers, [len(self._kept)])
        pull = rows.T @ result[self._kept]
        pull[self._bounded] += on_states
        result[self._defects] = -factors.solve(pull[self._dependent], "T")
        return result

    def hessian(self, multipliers: Array) -> Array:
        from scipy import sparse

        tangent, n = self._linearised()[2], len(self._y)
        half = sparse.csr_matrix(
            (self.full.hessian(self._multipliers(multipliers)), self.full.hessian_entries), (n, n)
        )
        return (tangent.T @ ((half + half.T - sparse.diags(half.diagonal())) @ tangent))[self.hessian_entries]
