"""The classics on which casadi_peers.py times each tool, stated once for all of them.

Functions take a namespace `f` with sin, cos, tan, exp and sqrt. The guesses and sizes are for the peers only.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, pi, radians
from typing import Any

Pair = tuple[float, float]


@dataclass(frozen=True)
class Classic:
    optimum: float
    horizon: float
    """The final time, or a guess for it if it is `free`."""
    initial: Sequence[float]
    final: Sequence[float | None]
    controls: Sequence[Pair]
    dynamics: Callable[..., Sequence[Any]]
    end_guess: Sequence[float]
    control_guess: Sequence[Pair]
    """At the start and at the end."""
    sizes: Sequence[float]
    """Of the states, then of the controls."""
    free: bool = False
    running: Callable[..., Any] | None = None
    terminal: Callable[..., Any] = lambda x, t: 0
    path: Callable[..., Any] | None = None
    """At most zero."""
    end: Callable[..., Any] | None = None
    """Equal to zero."""
    graded: bool = False
    """Whether the peers get a mesh that is fine at both ends."""


def _orbit(f: Any, t: Any, x: Any, u: Any) -> list[Any]:
    (r, p, q), push = x, 0.1405 / (1 - 0.0749 * t)
    return [p, q**2 / r - 1 / r**2 + push * u[0], -p * q / r + push * u[1]]


def _goddard(f: Any, t: Any, x: Any, u: Any) -> list[Any]:
    h, v, mass = x
    drag = 5.4915348492338e-5 * v**2 * f.exp(-h / 23800)
    return [v, (u[0] - drag) / mass - 32.174, -u[0] / 1580.9425279877]


def _reentry(f: Any, t: Any, x: Any, u: Any) -> list[Any]:
    (h, _, theta, v, gamma, psi), (attack, bank) = x, u
    r = 20902900 + h
    g, load = 0.14076539e17 / r**2, 0.002378 * f.exp(-h / 23800) * v**2 / 2 * 2690 / (203000 / 32.174)
    lift = load * (-0.20704 + 0.029244 * attack)
    drag = load * (0.07854 - 0.61592e-2 * attack + 0.621408e-3 * attack**2)
    east = v * f.cos(gamma) * f.sin(psi) / r
    return [
        *(v * f.sin(gamma), east / f.cos(theta), v * f.cos(gamma) * f.cos(psi) / r, -drag - g * f.sin(gamma)),
        lift * f.cos(bank) / v + (v / r - g / v) * f.cos(gamma),
        lift * f.sin(bank) / (v * f.cos(gamma)) + east * f.tan(theta),
    ]


def _arm(f: Any, t: Any, x: Any, u: Any) -> list[Any]:
    inertia = ((5 - x[0]) ** 3 + x[0] ** 3) / 3
    return [x[1], u[0] / 5, x[3], u[1] / (inertia * f.sin(x[4]) ** 2), x[5], u[2] / inertia]


def _mass(f: Any, t: Any, x: Any, u: Any) -> list[Any]:
    return [x[1], u[0]]


OPEN = (-inf, inf)
# fmt: off
CLASSICS = {
    "brachistochrone": Classic(
        0.312480130, 0.3, [0, 0, 0], [1, None, None], [(-pi / 2, pi / 2)],
        lambda f, t, x, u: [x[2] * f.cos(u[0]), x[2] * f.sin(u[0]), 32.174 * f.sin(u[0])],
        [1, 0.64, 6.4], [(1.5, 0)], [1, 1, 6, 1], free=True, terminal=lambda x, t: t),
    "double integrator": Classic(
        2.40331216, 1, [0, 1], [0, 0], [(-2.5, 2.5)], _mass, [0, 0], [(-2.5, 2.5)], [0.2, 1, 2.5],
        running=lambda x, u: u[0] ** 2 / 2),
    "Bryson-Denham": Classic(
        4, 1, [0, 1], [0, -1], [OPEN], _mass, [0, -1], [(-2, -2)], [0.1, 1, 6],
        running=lambda x, u: u[0] ** 2 / 2, path=lambda t, x, u: x[0] - 1 / 9),
    "Jacobson-Lele": Classic(
        0.1698205, 1, [0, -1], [None, None], [OPEN], lambda f, t, x, u: [x[1], u[0] - x[1]],
        [-0.2, 0], [(5, 0)], [0.2, 1, 10], running=lambda x, u: x[0] ** 2 + x[1] ** 2 + 0.005 * u[0] ** 2,
        path=lambda t, x, u: x[1] - 8 * (t - 0.5) ** 2 + 0.5),
    "hypersensitive": Classic(
        6.724114, 10_000, [1], [1.5], [OPEN], lambda f, t, x, u: [u[0] - x[0] ** 3], [0], [(0, 0)], [1, 5],
        running=lambda x, u: x[0] ** 2 + u[0] ** 2, graded=True),
    "orbit raising": Classic(
        -1.5252777, 3.32, [1, 0, 1], [None, 0, None], [(-1.1, 1.1)] * 2, _orbit,
        [1.5, 0, 0.8], [(0.5, -0.5), (0.8, 0.8)], [1, 0.3, 1, 1, 1], terminal=lambda x, t: -x[0],
        path=lambda t, x, u: u[0] ** 2 + u[1] ** 2 - 1, end=lambda x: x[2] - x[0] ** -0.5),
    "Goddard": Classic(
        -18550.872, 43, [0, 0, 3], [None, None, 1], [(0, 193.044)], _goddard,
        [18500, 0, 1], [(193, 0)], [18500, 800, 3, 193], free=True, terminal=lambda x, t: -x[0]),
    "robot arm": Classic(
        9.1409117, 9, [4.5, 0, 0, 0, pi / 4, 0], [4.5, 0, 2 * pi / 3, 0, pi / 4, 0], [(-1, 1)] * 3, _arm,
        [4.5, 0, 2.09, 0, 0.79, 0], [(0, 0), (1, -1), (0, 0)], [4, 0.5, 2, 0.5, 1, 0.1, 1, 1, 1],
        free=True, terminal=lambda x, t: t),
    "shuttle reentry": Classic(
        -0.59587608, 2000, [260000, 0, 0, 25600, radians(-1), pi / 2],
        [80000, None, None, 2500, radians(-5), None],
        [(-90, 90), (radians(-89), radians(1))], _reentry,
        [80000, 1.3, 0.6, 2500, radians(-5), 0.13], [(17, 17), (-1.3, 0)], [2e5, 1, 1, 2e4, 0.1, 1, 20, 1],
        free=True, terminal=lambda x, t: -x[2]),
}
# fmt: on
