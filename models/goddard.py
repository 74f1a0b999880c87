"""Goddard's rocket: burn the fuel so as to climb highest, against drag. Units are ft, s and slug.

The thrust is full, then follows a singular arc, then is off. With ``phases=True`` the model states those
three arcs itself. The constants are those of Betts, "Practical Methods for Optimal Control and Estimation
Using Nonlinear Programming". The greatest altitude is 18550.872 ft.
"""

import ocdsl as oc

GRAVITY, EXHAUST_SPEED, MOST_THRUST = 32.174, 1580.9425279877, 193.044
DRAG, SCALE_HEIGHT = 5.4915348492338e-5, 23800.0


def build(phases: bool = False) -> oc.Model:
    m = oc.Model("goddard") if phases else oc.Model("goddard", horizon=oc.free(40))
    h = m.state("h", initial=0)
    v = m.state("v", initial=0)
    mass = m.state("m", initial=3, final=1)
    thrust = m.control("F", bounds=(0, MOST_THRUST))
    drag = DRAG * v**2 * oc.exp(-h / SCALE_HEIGHT)
    m.dynamics(h.dot == v, v.dot == (thrust - drag) / mass - GRAVITY, mass.dot == -thrust / EXHAUST_SPEED)
    if phases:
        boost, singular, coast = (
            m.phase(name, duration=oc.free(14)) for name in ("boost", "singular", "coast")
        )
        boost.subject_to(thrust == MOST_THRUST)
        singular.subject_to(mass * GRAVITY == (1 + v / EXHAUST_SPEED) * drag, name="singular arc")
        coast.subject_to(thrust == 0)
    m.maximize(h.final)
    return m
