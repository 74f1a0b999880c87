"""Successive convexification on classics that are not in the library, with no guess and no options.

The problems are those of Dolan, Moré and Munson's COPS 3.0 and of Betts, "Practical Methods for Optimal
Control and Estimation Using Nonlinear Programming". The reference is the `casadi` backend's collocation.
"""

import time

import numpy as np
from common import table

import ocdsl as oc


def catalyst_mixing() -> oc.Model:
    m = oc.Model("catalyst mixing", horizon=1)
    a, b, u = m.state("a", initial=1), m.state("b", initial=0), m.control("u", bounds=(0, 1))
    m.dynamics(a.dot == u * (10 * b - a), b.dot == u * (a - 10 * b) - (1 - u) * b)
    m.minimize(a.final + b.final - 1)
    return m


def hanging_chain() -> oc.Model:
    m = oc.Model("hanging chain", horizon=1)
    y, u = m.state("y", initial=1, final=3), m.control("u")
    m.dynamics(y.dot == u)
    m.subject_to(oc.integral(oc.sqrt(1 + u**2)) == 4)
    m.minimize(oc.integral(y * oc.sqrt(1 + u**2)))
    return m


def particle_steering() -> oc.Model:
    m = oc.Model("particle steering", horizon=oc.free())
    x, y = m.state("x", initial=0), m.state("y", initial=0, final=5)
    vx, vy = m.state("vx", initial=0, final=45), m.state("vy", initial=0, final=0)
    u = m.control("u", bounds=(-np.pi / 2, np.pi / 2))
    m.dynamics(x.dot == vx, y.dot == vy, vx.dot == 100 * oc.cos(u), vy.dot == 100 * oc.sin(u))
    m.minimize(m.horizon)
    return m


def hang_glider() -> oc.Model:
    m = oc.Model("hang glider", horizon=oc.free(100))
    x, y = m.state("x", initial=0), m.state("y", initial=1000, final=900)
    vx, vy = m.state("vx", initial=13.23, final=13.23), m.state("vy", initial=-1.288, final=-1.288)
    lift, r = m.control("lift", bounds=(0, 1.4)), (x / 100 - 2.5) ** 2
    w = vy - 2.5 * (1 - r) * oc.exp(-r)
    pressure, drag = 0.5 * 1.13 * 14 * oc.sqrt(vx**2 + w**2) / 100, 0.034 + 0.069662 * lift**2
    m.dynamics(x.dot == vx, y.dot == vy)
    m.dynamics(
        vx.dot == -pressure * (lift * w + drag * vx), vy.dot == pressure * (lift * vx - drag * w) - 9.81
    )
    m.maximize(x.final)
    return m


def robot_arm() -> oc.Model:
    m = oc.Model("robot arm", horizon=oc.free())
    q = m.state("q", initial=[4.5, 0, np.pi / 4], final=[4.5, 2 * np.pi / 3, np.pi / 4])
    v, u = m.state("v", size=3, initial=0, final=0), m.control("u", size=3, bounds=(-1, 1))
    inertia = ((5 - q[0]) ** 3 + q[0] ** 3) / 3
    m.dynamics(q.dot == v, v.dot == u / oc.vector(5, inertia * oc.sin(q[2]) ** 2, inertia))
    m.subject_to(q[0] >= 0, q[0] <= 5, q[2] >= 0, q[2] <= np.pi)
    m.minimize(m.horizon)
    return m


def rayleigh() -> oc.Model:
    m = oc.Model("Rayleigh", horizon=4.5)
    s, v, u = m.state("s", initial=-5), m.state("v", initial=-5), m.control("u")
    m.dynamics(s.dot == v, v.dot == -s + v * (1.4 - 0.14 * v**2) + 4 * u)
    m.subject_to(u + s / 6 <= 0)
    m.minimize(oc.integral(u**2 + s**2))
    return m


def van_der_pol() -> oc.Model:
    m = oc.Model("van der Pol", horizon=5)
    s, v, u = m.state("s", initial=1), m.state("v", initial=0, bounds=(-0.4, None)), m.control("u")
    m.dynamics(s.dot == v, v.dot == (1 - s**2) * v - s + u)
    m.minimize(oc.integral(u**2 + s**2 + v**2))
    return m


def alp_rider() -> oc.Model:
    m = oc.Model("alp rider", horizon=20)
    y, u = m.state("y", initial=[2, 1, 2, 1], final=[2, 3, 1, -2]), m.control("u", size=2)
    a = np.array([[-10, 0, 0, 0], [0, -2, 0, 0], [0, 0, -3, 5], [0, 0, 5, -3]])
    m.dynamics(y.dot == a @ y + np.array([[1, 1], [1, 2], [1, -1], [1, 3]]) @ u)
    peaks = ((3, 12, 3), (3, 10, 6), (3, 6, 10), (8, 4, 15))
    m.subject_to(y @ y >= 0.01 + sum(top * oc.exp(-sharp * (m.t - at) ** 2) for top, sharp, at in peaks))
    m.minimize(oc.integral(100 * (y @ y) + 0.01 * (u @ u)))
    return m


def moon_lander() -> oc.Model:
    m = oc.Model("moon lander", horizon=oc.free())
    h, v = m.state("h", initial=10, final=0), m.state("v", initial=-2, final=0)
    u = m.control("u", bounds=(0, 3))
    m.dynamics(h.dot == v, v.dot == u - 1.5)
    m.minimize(oc.integral(u))
    return m


def tumour() -> oc.Model:
    m = oc.Model("tumour", horizon=oc.free(1, bounds=(0.1, 5)))
    top = (5.83 / 0.00873) ** 1.5
    p, q = m.state("p", initial=top / 2, bounds=(0.1, top)), m.state("q", initial=top / 4, bounds=(0.1, top))
    u = m.control("u", bounds=(0, 75))
    m.dynamics(p.dot == -0.084 * p * oc.log(p / q), q.dot == q * (5.83 - 0.00873 * p ** (2 / 3) - 0.15 * u))
    m.subject_to(oc.integral(u) <= 15)
    m.minimize(p.final)
    return m


def container_crane() -> oc.Model:
    m = oc.Model("container crane", horizon=9)
    q = m.state("q", initial=[0, 22, 0], final=[10, 14, 0])
    v = m.state("v", initial=[0, -1, 0], final=[2.5, 0, 0], bounds=([-2.5, -1, -np.inf], [2.5, 1, np.inf]))
    u = m.control("u", size=2, bounds=([-2.83374, -0.80865], [2.83374, 0.71265]))
    swing = -(u[0] + 27.0756 * q[2] + 2 * v[1] * v[2]) / q[1]
    m.dynamics(q.dot == v, v.dot == oc.vector(u[0] + 17.2656 * q[2], u[1], swing))
    m.minimize(oc.integral(q[2] ** 2 + v[2] ** 2 + 0.01 * (u @ u)) / 2)
    return m


def free_flying_robot() -> oc.Model:
    m = oc.Model("free-flying robot", horizon=12)
    q, v = m.state("q", initial=[-10, -10, np.pi / 2], final=0), m.state("v", size=3, initial=0, final=0)
    u = m.control("u", size=2, bounds=(-1, 1))
    push = u[0] + u[1]
    m.dynamics(q.dot == v, v.dot == oc.vector(push * oc.cos(q[2]), push * oc.sin(q[2]), 0.2 * (u[0] - u[1])))
    m.minimize(oc.integral(oc.norm(u, 1)))
    return m


def batch_reactor() -> oc.Model:
    m = oc.Model("batch reactor", horizon=1)
    a, b, u = m.state("a", initial=1), m.state("b", initial=0), m.control("u", bounds=(0, 5))
    m.dynamics(a.dot == -(u + u**2 / 2) * a, b.dot == u * a)
    m.maximize(b.final)
    return m


def dielectrophoresis() -> oc.Model:
    m = oc.Model("dielectrophoresis", horizon=oc.free())
    x, y, u = m.state("x", initial=1, final=2), m.state("y", initial=0), m.control("u", bounds=(-1, 1))
    m.dynamics(x.dot == y * u - 0.75 * u**2, y.dot == u - y)
    m.minimize(m.horizon)
    return m


def swing_up() -> oc.Model:
    m = oc.Model("swing-up", horizon=oc.free())
    s, v = m.state("s", initial=0, final=np.pi), m.state("v", initial=0, final=0)
    u = m.control("u", bounds=(-0.7, 0.7))
    m.dynamics(s.dot == v, v.dot == u - oc.sin(s))
    m.minimize(m.horizon)
    return m


def obstacle() -> oc.Model:
    m = oc.Model("obstacle", horizon=oc.free())
    x, heading = m.state("x", initial=[0, 0], final=[10, 0]), m.control("heading")
    m.dynamics(x.dot == oc.vector(oc.cos(heading), oc.sin(heading)))
    m.subject_to((x[0] - 5) ** 2 + x[1] ** 2 >= 4)
    m.minimize(m.horizon)
    return m


CLASSICS = (
    *(catalyst_mixing, hanging_chain, particle_steering, hang_glider, robot_arm, rayleigh, van_der_pol),
    *(alp_rider, moon_lander, tumour, container_crane, free_flying_robot, batch_reactor, dielectrophoresis),
    *(swing_up, obstacle),
)


def main() -> None:
    rows = []
    for build in CLASSICS:
        reference, start = build().solve("casadi"), time.process_time()
        ours = build().solve("splitting")
        seconds, error = time.process_time() - start, abs(ours.cost / reference.cost - 1)
        alone = "IPOPT" not in ours.algorithm
        rows.append(
            [build().name, ours.status, ours.cost, reference.cost, error, ours.check.ok, alone, seconds]
        )
    table(["Model", "Status", "Cost", "casadi", "Difference", "Referee", "Unaided", "Seconds"], rows)


if __name__ == "__main__":
    main()
