"""A quadrotor that starts tilted and away from its goal, flies there, and hovers.

It is a rigid body with 13 states: position, velocity, a unit quaternion for the attitude, and body rates. The
controls are the thrusts of four rotors in a plus layout, from 0 to 5 N each. Units are SI.

Source: the standard Newton-Euler model; the constants and weights are ours.

The cost needs no end condition, so the model suits `m.controller` as it stands. With RK4 and 50
steps, the best known cost is 48.311448.
"""

import math

import ocdsl as oc


def build(horizon: float = 1.5, start: tuple[float, float, float] = (2, -1.5, -1)) -> oc.Model:
    m = oc.Model("quadrotor", horizon=horizon)
    mass, target = m.parameter("mass", 1.0), m.parameter("target", [0.0, 0.0, 0.0])
    jx, jy, jz, arm, drag, g = 0.01, 0.01, 0.018, 0.17, 0.016, 9.81
    tilted = [math.cos(0.3), 0.6 * math.sin(0.3), 0, 0.8 * math.sin(0.3)]
    position = m.state("position", initial=m.parameter("start", start), size=3)
    velocity = m.state("velocity", initial=0, size=3)
    attitude = m.state("attitude", initial=tilted)
    spin = m.state("spin", initial=0, size=3)
    thrust = m.control("thrust", bounds=(0, 5), guess=g / 4, size=4)

    (a, b, c, d), (p, q, r), (front, left, back, right) = attitude, spin, thrust
    up = oc.vector(2 * (b * d + a * c), 2 * (c * d - a * b), 1 - 2 * (b**2 + c**2))
    turn = oc.vector(
        -b * p - c * q - d * r, a * p + c * r - d * q, a * q + d * p - b * r, a * r + b * q - c * p
    )
    m.dynamics(position.dot == velocity, velocity.dot == up * (oc.sum(thrust) / mass) - [0, 0, g])
    m.dynamics(
        attitude.dot == turn / 2,
        p.dot == (arm * (left - right) - (jz - jy) * q * r) / jx,
        q.dot == (arm * (back - front) - (jx - jz) * p * r) / jy,
        r.dot == drag * (front - left + back - right) / jz,
    )
    error = 10 * oc.sum((position - target) ** 2) + velocity @ velocity
    error += 5 * oc.sum((attitude - [1, 0, 0, 0]) ** 2) + 0.1 * (spin @ spin)
    m.minimize(oc.integral(error + 0.2 * oc.sum((thrust - mass * g / 4) ** 2)) + 2 * error.final)
    return m
