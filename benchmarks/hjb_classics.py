"""What hjb's grid reaches on problems from the literature, and what the polish makes of that."""

import math
import time

import numpy as np
from common import table

import ocdsl as oc


def hanging_chain():
    """COPS 3.0."""
    m = oc.Model("hanging chain", horizon=1)
    x, u = m.state("x", initial=1, final=3), m.control("u")
    m.dynamics(x.dot == u)
    m.subject_to(oc.integral(oc.sqrt(1 + u**2)) == 4)
    m.minimize(oc.integral(x * oc.sqrt(1 + u**2)))
    return m


def catalyst():
    """COPS 3.0."""
    m = oc.Model("catalyst mixing", horizon=1)
    a, b, u = m.state("a", initial=1), m.state("b", initial=0), m.control("u", bounds=(0, 1))
    m.dynamics(a.dot == u * (10 * b - a), b.dot == u * (a - 10 * b) - (1 - u) * b)
    m.minimize(a.final + b.final - 1)
    return m


def particle():
    """COPS 3.0."""
    m = oc.Model("particle steering", horizon=oc.free(1))
    x, y = m.state("x", initial=0), m.state("y", initial=0, final=5)
    p, q = m.state("p", initial=0, final=45), m.state("q", initial=0, final=0)
    u = m.control("u", bounds=(-math.pi / 2, math.pi / 2))
    m.dynamics(x.dot == p, y.dot == q, p.dot == 100 * oc.cos(u), q.dot == 100 * oc.sin(u))
    m.minimize(m.horizon)
    return m


def rayleigh():
    """Betts, with the mixed constraint."""
    m = oc.Model("Rayleigh", horizon=4.5)
    x, v, u = m.state("x", initial=-5), m.state("v", initial=-5), m.control("u")
    m.dynamics(x.dot == v, v.dot == -x + v * (1.4 - 0.14 * v**2) + 4 * u)
    m.subject_to(u + x / 6 <= 0)
    m.minimize(oc.integral(u**2 + x**2))
    return m


def lander():
    """Meditch's soft landing, at a constant mass."""
    m = oc.Model("moon lander", horizon=oc.free(4))
    h, v = m.state("h", initial=10, final=0), m.state("v", initial=-2, final=0)
    u = m.control("u", bounds=(0, 3))
    m.dynamics(h.dot == v, v.dot == u - 1.5)
    m.minimize(oc.integral(u))
    return m


def bryson_denham():
    """Bryson and Ho, with a bound on the control that never binds."""
    m = oc.Model("Bryson-Denham", horizon=1)
    s, v = m.state("s", initial=0, final=0), m.state("v", initial=1, final=-1)
    u = m.control("u", bounds=(-20, 20))
    m.dynamics(s.dot == v, v.dot == u)
    m.subject_to(s <= 1 / 9)
    m.minimize(oc.integral(u**2 / 2))
    return m


def main():
    rows = []
    models = [build() for build in (bryson_denham, hanging_chain, catalyst, particle, rayleigh, lander)]
    for m in [*models, oc.models.load("goddard")]:
        start = time.process_time()
        solution = m.solve("hjb")
        seconds, best = time.process_time() - start, m.solve("casadi").cost
        loops = [part.cost for part in solution.trace if part.algorithm == "closed loop"]
        gaps = np.abs(np.array(loops) / best - 1)
        first, nearest = float(gaps[0]), float(np.fmin.reduce(gaps))
        path = "polish" if "polished" in solution.message else "pilot"
        rows.append([m.name, solution.status, first, nearest, abs(solution.cost / best - 1), path, seconds])
    print("Relative gaps to casadi's optimum. A closed loop that left its domain has none.\n")
    table(["model", "status", "first closed loop", "nearest", "answer", "from", "CPU seconds"], rows)


if __name__ == "__main__":
    main()
