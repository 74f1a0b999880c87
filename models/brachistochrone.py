"""Slide from rest to the line x = 1 in the least time, in feet and seconds.

Johann Bernoulli's problem of 1696. The path is a cycloid, and the time is sqrt(pi / g) = 0.312480130.
"""

import math

import ocdsl as oc


def build(g: float = 32.174) -> oc.Model:
    m = oc.Model("brachistochrone", horizon=oc.free(1.0))
    gravity = m.parameter("g", g)
    x = m.state("x", initial=0, final=1)
    y = m.state("y", initial=0)  # downwards
    v = m.state("v", initial=0)
    u = m.control("u", bounds=(-math.pi / 2, math.pi / 2))  # the slope's angle
    m.dynamics(x.dot == v * oc.cos(u), y.dot == v * oc.sin(u), v.dot == gravity * oc.sin(u))
    m.minimize(m.horizon)
    return m
