"""Cool a rod with one distributed control: a heat equation on a grid of 1,000 states.

The rod's ends are held at zero. It starts with the profile x(1 - x), and the control heats or cools it
in proportion to that profile. With ``floor=True`` it must keep a third of its first temperature.

Source: Bokanowski, Gammoudi and Zidani, "Optimistic planning algorithms for state-constrained optimal
control problems" (2022), Example 3. The system is stiff, so it needs an implicit scheme.

The optima with 20 steps of implicit Euler, from a quadratic program (no control costs 0.01962131):

======  ==========  ==============
points  free        with the floor
======  ==========  ==============
1,000   0.01142281  0.01812347
50      0.01142446  0.01781435
======  ==========  ==============
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

import ocdsl as oc


def build(points: int = 1000, floor: bool = False, gamma: float = 0.01, diffusivity: float = 0.1) -> oc.Model:
    dx = 1 / (points + 1)
    position = dx * np.arange(1, points + 1)
    profile = position * (1 - position)
    laplacian = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(points, points)) / dx**2

    m = oc.Model("heat", horizon=1.0)
    y = m.state("y", size=points, initial=profile)
    a = m.control("a", bounds=(-1, 1))
    m.dynamics(y.dot == (diffusivity * laplacian) @ y + profile * a)
    if floor:
        m.subject_to(y >= profile / 3, name="floor")
    energy = dx * oc.sum(y**2)
    m.minimize(oc.integral(energy + m.parameter("gamma", gamma) * a**2) + energy.final)
    return m
