"""Costates, the Hamiltonian, multipliers and sensitivities, from the multipliers of the NLP."""

import casadi as ca
import numpy as np

from ocdsl.arrays import Array
from ocdsl.compiler.problem import row_slices, stack
from ocdsl.nlp.outcome import Duals
from ocdsl.numerics.discretization.schemes import rates, tableau
from ocdsl.numerics.discretization.trajectory import Arc
from ocdsl.numerics.native.rows import RowFunction

from .grid import control_basis
from .program import Group
from .section import Section
from .stages import stages
from .transcription import Transcription, all_bounds


def duals(nlp: Transcription, z: Array, p: Array, multipliers: Array) -> Duals:
    """Read the multipliers of the program's rows at the solution z."""
    program = nlp.program
    with nlp.lock, np.errstate(all="ignore"):
        nlp.evaluate(z, p)
        gradients = program.input_gradients(multipliers)
        slopes = program.jacobian() * multipliers[program.jacobian_rows]
        # What the rows leave unbalanced is carried by the bounds: positive at an upper one.
        on_bounds = -np.bincount(program.jacobian_columns, slopes, program.n)
    trajectory = nlp.unpack(z, p)
    costates = [_costate(section, multipliers, gradients) for section in nlp.sections]
    weights = _integral_weights(nlp, p, multipliers)
    hamiltonians = []
    for phase, (arc, costate) in enumerate(zip(trajectory.arcs, costates, strict=True)):
        dynamics, integrands = RowFunction(rates(nlp.problem, phase))(
            arc.t[:, None], arc.x, arc.u, trajectory.w, p
        )
        if nlp.problem.discrete:
            costate = np.vstack([costate[1:], costate[-1:]])
        hamiltonians.append((costate * dynamics).sum(axis=1) + integrands @ weights)
    return Duals(
        np.concatenate(costates),
        np.concatenate(hamiltonians),
        _by_name(nlp, trajectory.arcs, multipliers, on_bounds),
        _sensitivity(nlp, p, gradients, on_bounds),
    )


def _costate(section: Section, multipliers: Array, gradients: dict[Group, Array]) -> Array:
    """At a node, the costate is the gradient of the terms of the interval next to it."""
    nx, scheme = section.problem.nx, section.grid.scheme
    costate = np.zeros((len(section.fractions), nx))
    for defects in section.defects:
        k, weights = defects.intervals, multipliers[defects.rows]
        gradient, first = gradients[defects.group], section.edges[defects.intervals]
        start, end = (np.einsum("i,kij->kj", defects.state_weights[:, side], weights) for side in (0, -1))
        if scheme == "radau":
            costate[first[:, None] + np.arange(1, weights.shape[1] + 1)] = weights
        elif section.grid.collocated:
            gradient = gradient[:, :nx].reshape(len(k), -1, nx)
            start, costate[section.edges[k + 1]] = start + gradient[:, 0], -end - gradient[:, -1]
        else:
            start, costate[k + 1] = gradient[:, :nx], -gradient[:, nx : 2 * nx]
        if k[0] == 0:
            costate[0] = start[0]
    if scheme == "hermite_simpson":
        costate[1::2] = (costate[:-1:2] + costate[2::2]) / 2
    return costate


def _integral_weights(nlp: Transcription, p: Array, multipliers: Array) -> Array:
    """What a unit of each integral costs."""
    problem, carried = nlp.problem, stages(nlp.problem).carried
    slopes = problem.boundary_function(ca.gradient(problem.objective, problem.q))
    weights = np.array(slopes.call([0, 0, 0, 0, 0, p])[0]).ravel()
    weights[carried] = multipliers[nlp.sums]
    return weights


def _sensitivity(nlp: Transcription, p: Array, gradients: dict[Group, Array], on_bounds: Array) -> Array:
    problem, total = nlp.problem, np.zeros(nlp.program.n_slots)
    for group, gradient in gradients.items():
        total += np.bincount(group.inputs.ravel(), gradient.ravel(), len(total))
    bounds = all_bounds(problem)
    side = (on_bounds > 0) * (bounds.numel() // 2)
    pull = np.bincount(nlp.bound_index + side, np.nan_to_num(on_bounds), bounds.numel())
    slopes = ca.Function("slopes", [problem.p], [ca.densify(ca.jtimes(bounds, problem.p, ca.SX(pull), True))])
    return total[nlp.p] - np.array(slopes.call([p])[0]).ravel()


def _durations(section: Section, arc: Arc) -> Array:
    """The time that each row stands for, which turns its multiplier into a density."""
    lengths = np.diff(arc.t[section.edges])
    if not section.grid.collocated:
        return np.append(lengths, lengths[-1])
    durations = np.zeros(len(arc.t))
    for defects in section.defects:
        k, weights = defects.intervals, tableau(section.grid.scheme, defects.rows.shape[1]).matrix[-1]
        np.add.at(durations, section.edges[k, None] + np.arange(len(weights)), lengths[k, None] * weights)
    durations[0] = durations[0] or durations[1]
    return durations


def _control_forces(section: Section, on_bounds: Array) -> Array:
    forces = np.zeros((len(section.fractions), section.problem.nu))
    if section.grid.scheme != "radau":
        forces[: len(section.controls)] = on_bounds[section.controls]
    for piece in section.pieces:
        basis = control_basis(piece.degree, piece.shape)[1:]
        root = tableau("radau", piece.degree).matrix[-1, 1:]
        spread = np.linalg.solve(basis.T @ (root[:, None] * basis), basis.T * root)
        rows = section.edges[piece.intervals, None] + np.arange(1, piece.degree + 1)
        forces[rows[:, None, :], piece.controls[:, None]] = on_bounds[piece.unknowns] @ spread
    return forces


def _averaged(section: Section, forces: Array, durations: Array, multipliers: Array) -> Array:
    """Where a constraint also holds at an interval's start, only its total force there is unique."""
    for rows in (rows for rows in section.paths if rows.at_starts):
        for k, force in zip(np.searchsorted(section.edges, rows.places), multipliers[rows.rows], strict=True):
            inside = slice(section.edges[k] + 1, section.edges[k + 1] + 1)
            total = forces[inside, rows.constraints].sum() + force
            forces[inside, rows.constraints] = total * durations[inside] / durations[inside].sum()
    return forces


def _by_name(
    nlp: Transcription, arcs: tuple[Arc, ...], multipliers: Array, on_bounds: Array
) -> dict[str, Array]:
    problem, named = nlp.problem, dict[str, Array]()
    starts = np.cumsum([0] + [len(arc.t) for arc in arcs])
    on_states, on_controls = [], []
    for section, arc, start in zip(nlp.sections, arcs, starts, strict=False):
        durations, path = _durations(section, arc)[:, None], problem.phases[section.phase].path
        forces = np.zeros((len(arc.t), len(stack(path)[1])))
        for rows in (rows for rows in section.paths if not rows.at_starts):
            forces[rows.places[:, None], rows.constraints] += multipliers[rows.rows]
        forces = _averaged(section, forces, durations, multipliers)
        for label, columns in row_slices(path):
            values = named.setdefault(label, np.zeros((starts[-1], columns.stop - columns.start)))
            if values.shape[1] == columns.stop - columns.start:
                values[start : start + len(arc.t)] += forces[:, columns] / durations
        on_states.append(on_bounds[section.states] / durations)
        on_controls.append(_control_forces(section, on_bounds) / durations)
    named = {label: values[:, 0] if values.shape[1] == 1 else values for label, values in named.items()}
    on_states[0][0] = on_states[-1][-1] = 0.0  # what holds the ends is the costate there
    for layout, densities in ((problem.states, on_states), (problem.controls, on_controls)):
        for block in layout:
            named[block.name] = np.concatenate(densities)[:, block.slice].reshape(-1, *block.shape)
    for block in problem.statics:
        named[block.name] = on_bounds[nlp.statics][block.slice].reshape(block.shape)
    for label, columns in row_slices(problem.constraints):
        named[label] = np.squeeze(multipliers[nlp.boundary_rows][columns])
    return named
