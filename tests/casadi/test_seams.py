import pytest

import ocdsl as oc


def model(running):
    m = oc.Model(horizon=1)
    x, u = m.state("x", initial=0, final=3), m.control("u")
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(running(x, u) + u**2))
    return m


def test_a_huber_cost_is_solved():
    # The cost is convex in u alone, so the constant u = 3 is optimal.
    sol = model(lambda x, u: oc.where(abs(u) <= 1, u**2 / 2, abs(u) - 0.5)).solve("casadi")
    assert sol.status == "optimal" and sol.cost == pytest.approx(2.5 + 9)


@pytest.mark.parametrize(
    "running",
    [
        lambda x, u: oc.where(abs(u) <= 1, u**2 / 2, abs(u)),
        lambda x, u: oc.where(u > 0, x, 0),
        lambda x, u: oc.where((x > 500) & (x < 501) & (u > 700) & (u < 701), 1, 0),
    ],
)
def test_pieces_that_do_not_join_are_refused(running):
    with pytest.raises(oc.UnsupportedError, match="jumps"):
        model(running).solve("casadi")
