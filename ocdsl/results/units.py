"""Moving trajectories and backends' claims between the user's units and those of a normalised problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ocdsl.arrays import Array
from ocdsl.backend import Candidate, Feedback
from ocdsl.clock import compiling
from ocdsl.compiler.problem import Problem
from ocdsl.compiler.rewrites.normalisation import USER_UNITS, Affine, Units, normalised, normalised_guesses
from ocdsl.errors import ModelError
from ocdsl.numerics.discretization.trajectory import Trajectory
from ocdsl.numerics.initialization.guess import Guess

_COSTS, _DIFFERENCES = ("relaxed_cost", "smoothed_cost"), ("mesh_error", "cost_error")
_INNER = "normalised."
_HISTORIES = "history_nodes", "history_evaluations"


@dataclass(frozen=True, eq=False)
class View:
    """A problem as the user `stated` it, and the `problem` that it is in some units."""

    stated: Problem
    units: Units = USER_UNITS

    @cached_property
    def problem(self) -> Problem:
        with compiling():
            return normalised(self.stated, self.units)

    def normalised(self, trajectory: Trajectory) -> Trajectory:
        return self._mapped(trajectory, Affine.from_user)

    def guess(self, guess: Guess) -> Guess:
        if self.units is USER_UNITS:
            return guess
        entries = normalised_guesses(self.stated, self.units, guess.entries)
        trajectory = guess.trajectory and self.normalised(guess.trajectory)
        return replace(guess, problem=self.problem, entries=entries, trajectory=trajectory)

    def restored(self, candidate: Candidate) -> Candidate:
        """A claim about `problem`, as one about the stated problem."""
        units = self.units
        if units is USER_UNITS:
            return candidate
        path, update, costate = candidate.trajectory, candidate.perturb, candidate.costate
        well_formed = path and all(arc.x.shape[1:] == (self.stated.nx,) for arc in path.arcs)

        def hamiltonian(values: Array) -> Array:
            values = values * units.cost_size / units.time
            if self.stated.discrete and costate is not None:  # it holds the next state, and so the origin
                later = np.roll(_evaluated(costate), -1, axis=0)
                later[-1] = later[-2]
                values = values + units.cost_size * later @ (units.x.origin / units.x.size)
            return values

        return replace(
            candidate,
            trajectory=self._mapped(path, Affine.to_user) if path and well_formed else path,
            cost=_then(candidate.cost, units.cost),
            bound=_then(candidate.bound, units.cost),
            stats=self._stats(candidate.stats),
            costate=_then(costate, lambda values: values * units.cost_size / units.x.size),
            hamiltonian=_then(candidate.hamiltonian, hamiltonian),
            sensitivity=_then(candidate.sensitivity, lambda values: values * units.cost_size),
            multipliers=_then(candidate.multipliers, self._multipliers),
            feedback=candidate.feedback and RestoredFeedback(candidate.feedback, units),
            perturb=None if update is None else lambda p: self.restored(update(p)),
            knots=tuple(units.time * knot for knot in candidate.knots),
        )

    def _mapped(self, trajectory: Trajectory, convert: Callable[[Affine, Array], Array]) -> Trajectory:
        units = self.units
        if units is USER_UNITS:
            return trajectory
        time = Affine(0.0, units.time)
        arcs = tuple(
            replace(arc, t=convert(time, arc.t), x=convert(units.x, arc.x), u=convert(units.u, arc.u))
            for arc in trajectory.arcs
        )
        return replace(trajectory, arcs=arcs, w=convert(units.w, trajectory.w))

    def _stats(self, stats: Mapping[str, Any]) -> dict[str, Any]:
        units, sign, found = self.units, self.stated.sign, dict(stats)
        found |= {name: sign * units.cost(sign * stats[name]) for name in _COSTS if name in stats}
        found |= {name: units.cost_size * stats[name] for name in _DIFFERENCES if name in stats}
        for name in stats.keys() & _HISTORIES:
            found[name] = [(work, units.cost(cost)) for work, cost in stats[name]]
        return found

    def _multipliers(self, named: Mapping[str, Array]) -> dict[str, Array]:
        """Each is a cost for a unit of its constraint, and along the path for a unit of time as well."""
        stated, units = self.stated, self.units
        sizes = {c.label: units.rows.get(c, 1.0) for c in stated.constraints}
        for phase in stated.phases:
            sizes |= {c.label: units.time * units.rows.get(c, 1.0) for c in phase.path}
        kinds = (stated.states, units.x, units.time), (stated.controls, units.u, units.time)
        for layout, unit, time in (*kinds, (stated.statics, units.w, 1.0)):
            sizes |= {block.name: time * unit[block.slice].size for block in layout}
        return {name: units.cost_size * v / np.squeeze(sizes.get(name, 1.0)) for name, v in named.items()}


def _evaluated(value: Any) -> Any:
    return value() if callable(value) else value


def _then(value: Any, convert: Callable[[Any], Any]) -> Any:
    """A field of a candidate, converted. One that is computed on first use stays so."""
    if callable(value):
        return lambda: _then(value(), convert)
    return None if value is None else convert(value)


class RestoredFeedback(Feedback):
    """The feedback law of a normalised problem, in the user's units."""

    KEY = "units"

    def __init__(self, inner: Feedback, units: Units) -> None:
        self._inner, self._units = inner, units

    def policy(self, x: Array, t: float) -> Array:
        u = self._read(self._inner.policy, x, t)
        return self._units.u[: u.shape[1]].to_user(u)  # type: ignore[no-any-return]

    def value(self, x: Array, t: float) -> Array:
        return self._units.cost(self._read(self._inner.value, x, t))  # type: ignore[no-any-return]

    def _read(self, law: Callable[[Array, float], Array], x: Array, t: float) -> Array:
        try:
            return law(self._units.x.from_user(x), t / self._units.time)
        except ModelError:  # its message has normalised figures
            box = f" and for states from {self.domain[0]} to {self.domain[1]}" if self.domain else ""
            asked = f"It was asked for at t = {t:g}, for states from {x.min(axis=0)} to {x.max(axis=0)}"
            raise ModelError(f"The feedback law is known only within the horizon{box}. {asked}.") from None

    @property
    def domain(self) -> tuple[Array, Array] | None:
        box = self._inner.domain
        return box and (self._units.x.to_user(box[0]), self._units.x.to_user(box[1]))

    def to_arrays(self) -> dict[str, Array]:
        units = self._units
        # With its keys changed, a release that knows no units refuses the law and does not misread it.
        return {_INNER + key: array for key, array in self._inner.to_arrays().items()} | {
            self.KEY: np.array([units.time, units.cost_origin, units.cost_size]),
            f"{self.KEY}.x": np.array([units.x.origin, units.x.size]),
            f"{self.KEY}.u": np.array([units.u.origin, units.u.size]),
        }

    @classmethod
    def load(
        cls, arrays: Mapping[str, Array], load_inner: Callable[[Mapping[str, Array]], Feedback]
    ) -> Feedback:
        """Rebuild a saved law, whether or not its problem was normalised."""
        if f"{cls.KEY}.x" not in arrays:
            return load_inner(arrays)
        own = {key.removeprefix(_INNER): array for key, array in arrays.items()}
        time, origin, size = own.pop(cls.KEY).tolist()
        x, u = (Affine(*own.pop(f"{cls.KEY}.{kind}")) for kind in "xu")
        return cls(load_inner(own), Units(x, u, time=time, cost_origin=origin, cost_size=size))
