"""Problems with no guess, whose start has to come from their physics."""

import math

import numpy as np
import pytest

import ocdsl as oc


def solved(model, cost, rel):
    sol = model.solve("casadi")
    assert sol.status == "optimal" and sol.check.ok, sol.message
    assert sol.cost == pytest.approx(cost, rel=rel)
    return sol


@pytest.mark.parametrize("second", [1e-6, 1e5])
def test_a_duration_is_estimated_in_any_unit(second):
    m = oc.Model("move", horizon=oc.free())
    s, v = m.state("s", initial=0, final=1), m.state("v", initial=0, final=0)
    u = m.control("u", bounds=(-1, 1))
    m.dynamics(s.dot == v / second, v.dot == u / second)
    m.minimize(m.horizon)
    solved(m, 2 * second, 1e-6)


def test_a_free_speed_that_divides_starts_from_the_given_energy():
    m = oc.Model("throw", horizon=oc.free(bounds=(1, 100)))
    x, h = m.state("x", initial=0), m.state("h", initial=0, final=0)
    v, path = m.state("v"), m.state("path")
    m.dynamics(x.dot == v * oc.cos(path), h.dot == v * oc.sin(path))
    m.dynamics(v.dot == -9.81 * oc.sin(path), path.dot == -9.81 * oc.cos(path) / v)
    m.subject_to(v.initial**2 / 2 <= 2e4)
    m.maximize(x.final)
    solved(m, 4e4 / 9.81, 1e-6)


def test_two_burns_in_windows_of_time_make_a_hohmann_transfer():
    m = oc.Model("Hohmann")
    r, climb = m.state("r", initial=1, final=3), m.state("climb", initial=0, final=0)
    speed, angle = m.state("speed", initial=1, final=3**-0.5), m.control("angle")
    burns = []
    for i, window in enumerate([(1e-3, 0.1), (8, 10), (8, 10.1)]):
        phase, push = m.phase(f"arc {i}", duration=oc.free()), 0 if i == 1 else 10
        phase.dynamics(
            r.dot == climb,
            climb.dot == speed**2 / r - 1 / r**2 + push * oc.sin(angle),
            speed.dot == -climb * speed / r + push * oc.cos(angle),
        )
        m.subject_to(phase.end >= window[0], phase.end <= window[1])
        burns.append(push * phase.duration)
    m.minimize(sum(burns))
    solved(m, math.sqrt(1.5) - 1 + (1 - math.sqrt(0.5)) / math.sqrt(3), 1e-4)


def test_algebraic_variables_start_on_their_equations():
    """Martinon, Picard and Raj's insurance contract; the optimum is that of CTDirect.jl's tests."""
    m = oc.Model("insurance", horizon=10)
    cover, spend = (
        m.state("cover", initial=0, bounds=(0, 1.1)),
        m.state("spend", initial=1e-3, bounds=(0, 1.1)),
    )
    rate, premium = m.control("rate", bounds=(0, 25)), m.variable("premium", bounds=(0, None))
    wealth, marginal = m.algebraic("wealth", bounds=(0, None)), m.algebraic("marginal", bounds=(1e-8, None))
    density = 0.25 * oc.exp(-0.25 * m.t) + np.exp(-2.5) / 10
    m.dynamics(
        cover.dot == (1 - 0.4 * m.t * spend / (1 + spend**2) ** 2 / marginal) * rate, spend.dot == rate
    )
    m.dynamics(wealth == 1 - premium + cover - spend, marginal == 10 * oc.exp(-10 * wealth))
    m.subject_to(premium == oc.integral(cover * density))
    m.maximize(oc.integral((2.5 - oc.exp(-10 * wealth) - 0.2 * m.t / (1 + spend**2)) * density))
    solved(m, 2.059511, 1e-3)


@pytest.mark.parametrize(
    ("name", "cost", "rel"),
    [("climb", 320.4588, 1e-3), ("delta3", 7529.712, 1e-6), ("gas_oil", 5.2366e-3, 1e-4)],
)
def test_public_problems_of_the_library(name, cost, rel):
    sol = solved(oc.models.load(name), cost, rel)
    assert name != "delta3" or "penalty continuation" in sol.algorithm
