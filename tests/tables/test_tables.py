import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.interpolate import CubicSpline, RegularGridInterpolator, make_interp_spline

import ocdsl as oc
from ocdsl import limits
from ocdsl.compiler.analysis.structure import structure
from ocdsl.numerics.native.codegen import Native


def lowered(table, dimensions=1):
    x = ca.SX.sym("x", dimensions)
    value = table.lower(*ca.vertsplit(x))
    return Native(ca.Function("f", [x], [value, ca.densify(ca.gradient(value, x))]))


@pytest.mark.parametrize("rows", [2, 3, 4, 5, 14, 17, 50, 300])
@pytest.mark.parametrize("outside", ["linear", "hold"])
@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_numbers_and_native_code_match_scipy(rows, outside, kind):
    random = np.random.default_rng(rows)
    xs, ys = np.cumsum(random.uniform(0.1, 1, rows)), random.normal(size=rows)
    at = np.concatenate([xs, random.uniform(xs[0] - 2, xs[-1] + 2, 200), [xs[0] - 1e3, xs[-1] + 1e3]])
    inside = np.clip(at, xs[0], xs[-1])
    if kind == "cubic":
        value, slope = CubicSpline(xs, ys)(inside), CubicSpline(xs, ys)(inside, 1)
    else:
        value = np.interp(at, xs, ys)
        slope = (np.diff(ys) / np.diff(xs))[np.searchsorted(xs[1:-1], at, "right")]
    slope = np.where((at != inside) & (outside == "hold"), 0.0, slope)
    expected = value + slope * (at - inside)
    table = oc.table(xs, ys, kind, outside=outside)
    np.testing.assert_allclose(table(at), expected, rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(lowered(table)(at[:, None]).T, [expected, slope], rtol=1e-11, atol=1e-11)


@pytest.mark.parametrize("shape", [(2, 2), (5, 30), (20, 4)])
@pytest.mark.parametrize("kind", ["linear", "cubic"])
def test_two_dimensions(shape, kind):
    random = np.random.default_rng(0)
    xs, ys = (np.cumsum(random.uniform(0.2, 1, n)) for n in shape)
    zs = random.normal(size=shape)
    at = random.uniform([xs[0], ys[0]], [xs[-1], ys[-1]], (40, 2))
    expected = RegularGridInterpolator((xs, ys), zs)(at)
    if kind == "cubic":
        expected = [CubicSpline(ys, CubicSpline(xs, zs)(x))(y) for x, y in at]
    table = oc.table((xs, ys), zs, kind)
    np.testing.assert_allclose(table(*at.T), expected, atol=1e-12)
    np.testing.assert_allclose(lowered(table, 2)(at)[:, 0], expected, atol=1e-12)


def test_outside_a_grid():
    xs, ys = np.arange(5.0), np.arange(4.0)
    zs = 1 + 2 * xs[:, None] - 3 * ys
    assert oc.table((xs, ys), zs)(10, -2) == pytest.approx(27)
    assert oc.table((xs, ys), zs, outside="hold")(10, -2) == pytest.approx(9)


def test_numbers_give_numbers_and_expressions_give_expressions():
    table = pickle.loads(pickle.dumps(oc.table([0, 1, 2], [0, 10, 40], "linear", name="drag")))
    x = oc.Model("m", horizon=1).state("x", size=3)
    assert isinstance(table(0.5), float) and table(0.5) == 5
    assert table([[0.5], [1.5]]).tolist() == [[5], [25]]
    assert (table(x).shape, table([x[0], 1.0]).shape, repr(table(x))) == ((3,), (2,), "drag(x)")


def tracking(table):
    """The state must follow the table's slope, so the cost is the integral of that slope squared."""
    m = oc.Model("follow", horizon=3.0)
    s, y, u = m.state("s", initial=0), m.state("y", initial=0), m.control("u")
    m.dynamics(s.dot == 1, y.dot == u)
    m.minimize(oc.integral((u - table(s).dot) ** 2 + u**2))
    return m


@pytest.mark.parametrize("backend", ["casadi", "pyomo"])
def test_a_table_of_thousands_of_rows_in_a_solve(backend):
    xs = np.linspace(0, 3, 3000)
    m = tracking(oc.table(xs, np.sin(xs)))
    assert structure(m.compile()).smooth
    solution = m.solve(backend, steps=10, scheme="radau")
    assert solution.cost == pytest.approx((1.5 + np.sin(6) / 4) / 2, abs=1e-6)


def test_derivatives_do_not_repeat_the_search():
    xs, x = np.linspace(0, 3, 3000), ca.SX.sym("x")
    value = oc.table(xs, np.sin(xs)).lower(x)
    assert ca.n_nodes(ca.hessian(value, x)[0]) < ca.n_nodes(value) + 200 < 8 * len(xs)


def test_graded_road():
    solution = oc.models.load("graded_road").solve()
    assert solution.cost == pytest.approx(13.297145, rel=2e-6)  # RK4 at 500 and 1,000 steps, extrapolated
    assert solution.check.ok


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 2, 1], [0, 0, 0]), r"row 2 .*x = 1 comes after 2.*not sorted"),
        (([0, 1, 1], [0, 0, 0]), r"row 2 .*x = 1 is repeated"),
        (([0, 1, 2], [0, np.nan, 0]), r"row 1 .*missing"),
        (([0, None, 2], [0, 1, 0]), r"row 1 .*missing"),
        (([0, 1, 2], [0, 1]), r"shape \(3,\), but its values \(2,\)"),
        (([0], [0]), "at least two"),
        (([], []), "at least two"),
        ((["a", "b"], [0, 1]), "real numbers"),
        (([0, 1], [0, 1j]), "real numbers"),
        ((([0, 1], [0, 1, 2]), np.zeros((3, 2))), "Transpose"),
        (([0, 1], [0, 1], np.zeros((2, 2))), "as a pair"),
        (([0, 1], [0, 1], "qubic"), "Did you mean 'cubic'"),
        ((np.arange(limits.MAX_TABLE_VALUES + 1.0),) * 2, "past the limit"),
    ],
)
def test_bad_data(arguments, message):
    with pytest.raises(oc.ModelError, match=message) as caught:
        oc.table(*arguments)
    assert caught.value.source.file == __file__


def test_wrong_number_of_arguments():
    with pytest.raises(oc.ModelError, match="takes 1 argument"):
        oc.table([0, 1], [0, 1])(1, 2)


@pytest.mark.parametrize(
    "shape", [(7,), (90,), (3, 4), (30, 5), (2, 3, 4), (5, 4, 6), (2, 2, 3, 2), (4, 5, 4, 6)]
)
@pytest.mark.parametrize("kind", ["step", "linear", "cubic"])
def test_up_to_four_arguments_with_numbers_or_symbols_as_values(shape, kind):
    random = np.random.default_rng(0)
    axes = [np.cumsum(random.uniform(0.2, 1, n)) for n in shape]
    values = random.normal(size=shape)
    at = random.uniform([a[0] for a in axes], [a[-1] for a in axes], (20, len(shape)))
    expected = []
    for point in at:
        near = values
        for axis, x in zip(axes, point, strict=True):
            degree = {"step": 0, "linear": 1, "cubic": 3}[kind]
            near = make_interp_spline(axis, near, min(degree, len(axis) - 1))(x)
        expected.append(near)
    table = oc.table(axes, values, kind)
    np.testing.assert_allclose(table(*at.T), expected, atol=1e-11)
    np.testing.assert_allclose(lowered(table, len(shape))(at)[:, 0], expected, atol=1e-11)
    x, p = ca.SX.sym("x", len(shape)), ca.SX.sym("p", values.size)
    symbolic = ca.Function("f", [x, p], [table.lower(*ca.vertsplit(x), values=p)])
    np.testing.assert_allclose(symbolic(at.T, values.ravel()).full().ravel(), expected, atol=1e-11)


def test_values_that_are_parameters():
    m = oc.Model("area", horizon=2)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == 1)
    m.minimize(oc.integral(u**2 + oc.table([0, 1, 2], m.parameter("heights", [0, 1, 4]))(x)))
    assert m.solve("casadi").cost == pytest.approx(8 / 3)
    assert m.solve("casadi", parameters={"heights": [1, 2, 3]}).cost == pytest.approx(4)
    assert "table" in m.latex() and "table" in str(m.optimality_conditions())


@pytest.mark.parametrize("rows", [5, 500])
def test_steps_count_as_jumps_and_splines_do_not(rows):
    xs = np.linspace(0, 3, rows) ** 2
    for kind in ("step", "cubic"):
        m = oc.Model("m", horizon=1)
        x = m.state("x", initial=0)
        m.dynamics(x.dot == oc.table(xs, np.cos(xs), kind)(x))
        m.minimize(x.final)
        facts = structure(m.compile())
        assert bool(facts.dynamics_jumps) == (kind == "step") and not facts.linear_dynamics


def test_holes_are_refused_with_advice_or_filled():
    xs, ys = np.array([0, 1, 3, 4, 7.0]), np.arange(4.0)
    plane = 1 + 2 * xs[:, None] - 3 * ys
    holed = np.where(xs[:, None] - ys > 3.5, np.nan, plane)
    with pytest.raises(oc.ModelError, match=r'row 3, column 0.*holes="fill"'):
        oc.table((xs, ys), holed)
    np.testing.assert_allclose(oc.table((xs, ys), holed, holes="fill").values, plane, atol=1e-5)
