"""What `sol.perturb` saves against solving again. Every time is that of the whole public call.

The baseline of dp is a new solve on the same grid, with its code already compiled. That of trajectory is
IPOPT through the casadi backend, started from the old solution and its multipliers.
"""

from __future__ import annotations

from common import best_time, table

import ocdsl as oc


def following() -> oc.Model:
    """Keep a safe gap to the car ahead, under drag and a limit on power."""
    m = oc.Model("following", stages=10)
    lead, wish = m.parameter("lead", 12.0), m.parameter("wish", 14.0)
    gap, v = m.state("gap", initial=30), m.state("v", initial=10)
    a = m.control("a", bounds=(-4, 2))
    m.dynamics(gap.next == gap + lead - v - a / 2, v.next == v + a - 0.002 * v**2)
    m.subject_to(gap >= 5 + 1.5 * v, a * v <= m.parameter("power", 16.0))
    m.minimize(oc.sum_over_time((v - wish) ** 2 + a**2))
    return m


def homing() -> oc.Model:
    """Fly to the origin in a wind, with a limit on the airspeed."""
    m = oc.Model("homing", horizon=2.0)
    x, u = m.state("x", initial=[2, 1]), m.control("u", size=2)
    m.dynamics(x.dot == u + m.parameter("wind", [0.2, 0]))
    m.subject_to(oc.norm(u) <= m.parameter("speed", 1.0))
    m.minimize(oc.integral(x @ x + 0.1 * u @ u))
    return m


def chain(masses: int) -> oc.Model:
    """Masses in a row on hardening springs, pushed at one end."""
    m = oc.Model(f"chain of {masses}", horizon=5.0)
    stiffness = m.parameter("stiffness", 2.0)
    s, v = m.state("s", initial=[1.0] * masses), m.state("v", initial=0, size=masses)
    u = m.control("u", bounds=(-1, 1))
    stretch = s - oc.vector(0, s[:-1])
    tension = stiffness * stretch + stretch**3
    m.dynamics(s.dot == v, v.dot == oc.vector(tension[1:], u) - tension)
    m.minimize(oc.integral(s @ s + v @ v + u**2))
    return m


def measure(model: oc.Model, options: dict, moved: dict, baseline: str) -> list[object]:
    old = model.solve("wasp", **options)
    again = {"parameters": moved, **options}
    if baseline == "casadi":
        again["guess"] = model.solve("casadi", **options, guess=old)
    new, solved = old.perturb(moved), model.solve(baseline, **again)
    assert new.success and solved.success, (new.message, solved.message)
    update = best_time(lambda: old.perturb(moved), 15 if baseline == "wasp" else 200)
    solve = best_time(lambda: model.solve(baseline, **again), 3 if baseline == "wasp" else 15)
    return [1e3 * solve, 1e3 * update, solve / update, abs(new.cost / solved.cost - 1)]


def main() -> None:
    load, columns = oc.models.load, ["Solve, ms", "Update, ms", "Speed-up", "Cost off by"]
    cruise, weights = {"v_ref": 11.5, "w_p": 5.5, "a_max": 1.9}, {"weights": [4.8, 4.1, 3.1, 10.4]}
    road = {"domain": {"gap": (20, 50), "v": (6, 16)}, "grid": 101}
    cases = [
        (load("cruise"), {"grid": 801}, cruise),
        (load("cruise"), {"grid": 20_001}, cruise),
        (load("allocation"), {"grid": 20_001}, weights),
        (following(), road, {"lead": 11.8, "wish": 14.2, "power": 15.5}),
        (homing(), {"grid": 61, "steps": 10}, {"speed": 0.98, "wind": [0.21, 0.01]}),
    ]
    rows = [[m.name, options["grid"], *measure(m, options, moved, "wasp")] for m, options, moved in cases]
    table(["dp", "Nodes an axis", *columns], rows)

    pole = {"pole_mass": 0.31, "length": 0.505, "target": 0.02}
    cases = [(load("cart_pole"), {"steps": steps, "scheme": "rk4"}, pole) for steps in (40, 100, 400)]
    cases += [(chain(masses), {"steps": 100, "scheme": "rk4"}, {"stiffness": 2.02}) for masses in (3, 10)]
    rows = [[m.name, options["steps"], *measure(m, options, moved, "casadi")] for m, options, moved in cases]
    table(["trajectory", "Steps", *columns], rows)


if __name__ == "__main__":
    main()
