"""Swinging a pole up from hanging, and balancing it, by pushing its cart along a short track.

The pole is a point mass on a light rod, and `angle` is zero when it is upright. Units are SI.

Source: the standard frictionless cart-pole, from Lagrange's equations; the constants and weights are ours.

The cost needs no end condition, so the model suits `m.controller` as it stands. With RK4 and 40
steps, the best known cost is 48.666498.
"""

from __future__ import annotations

import math

import ocdsl as oc


def build(horizon: float = 2.0, start: tuple[float, float, float, float] = (0, 0, math.pi, 0)) -> oc.Model:
    m = oc.Model("cart pole", horizon=horizon)
    cart, bob = m.parameter("cart_mass", 1.0), m.parameter("pole_mass", 0.3)
    length, g = m.parameter("length", 0.5), 9.81
    target, limit = m.parameter("target", 0.0), m.parameter("max_force", 20.0)
    origin = m.parameter("start", start)
    position = m.state("position", initial=origin[0], bounds=(-2, 2))
    speed = m.state("speed", initial=origin[1])
    angle = m.state("angle", initial=origin[2])
    spin = m.state("spin", initial=origin[3])
    force = m.control("force", bounds=(-limit, limit))

    sin, cos = oc.sin(angle), oc.cos(angle)
    push = (force + bob * sin * (length * spin**2 - g * cos)) / (cart + bob * sin**2)
    m.dynamics(position.dot == speed, speed.dot == push)
    m.dynamics(angle.dot == spin, spin.dot == (g * sin - push * cos) / length)
    error = 5 * (position - target) ** 2 + 10 * angle**2 + 0.1 * (speed**2 + spin**2)
    m.minimize(oc.integral(error + 0.05 * force**2) + 5 * error.final)
    return m
