"""A drone flies to a place from which to upload a survey. Each whole bar of signal that it lacks costs 1.

    x'' = u in the plane on [0, 10], from rest at the origin to rest, with |u_i| <= 1
    minimise  floor(sqrt(1 + |d|^2) (1 + (sin(pi d_1)^2 + sin(pi d_2)^2) / 4) / 2) + the mean of |u|^2
    where d = x(T) - (15, 10) is the way to the mast

Reflections make the signal fade in and out, so it has a local peak in every square unit. A local method that
is asked for one more bar stays at its peak, and a walk from plateau to plateau ends at a cost of 7.76. A
direct search steps over the ripples.

Coming to rest at x costs 0.0012 |x|^2, so a fine grid over x(T) gives the optimum: 0.3255, at full signal.
"""

import math

import ocdsl as oc


def build(mast: tuple[float, float] = (15.0, 10.0), wavelength: float = 1.0) -> oc.Model:
    m = oc.Model("reception", horizon=10.0)
    x = m.state("x", initial=[0, 0])
    v = m.state("v", initial=[0, 0], final=[0, 0])
    u = m.control("u", size=2, bounds=(-1, 1))
    m.dynamics(x.dot == v, v.dot == u)
    d = x.final - m.parameter("mast", mast)
    fading = 1 + oc.sum(oc.sin(math.pi * d / wavelength) ** 2) / 4
    m.minimize(oc.floor(oc.sqrt(1 + d @ d) * fading / 2) + oc.integral(u @ u) / 10)
    return m
