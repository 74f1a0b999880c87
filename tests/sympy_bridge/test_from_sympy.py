import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from sympy.physics import mechanics

import ocdsl as oc

a, b = sp.symbols("a b", real=True)


def evaluated(expr, points):
    m = oc.Model("probe", horizon=1)
    x = m.state("x", size=2)
    m.dynamics(x.dot == oc.from_sympy(expr, {(a, b): x}) * np.ones(2))
    m.minimize(x[0].final)
    problem = m.compile()
    return problem.stage_function(problem.phases[0].dynamics[0])(0, points, [], [], []).full().ravel()


@pytest.mark.parametrize(
    "expr",
    [
        -a - b / (a + 3) ** 2 + sp.Rational(2, 3) * a * b - sp.pi,
        -a * b,
        1 / sp.sqrt(a**2 + b**2) + sp.E**a + 2**b + (a + 3) ** sp.Rational(-1, 3),
        sp.atan2(a, b) + sp.sec(a) + sp.cot(b) + sp.acot(a) + sp.erfc(b) + sp.sech(a) + sp.log(a + 3, 2),
        sp.Max(a, b, 0.3)
        - sp.Min(a, -b)
        + abs(a) * sp.sign(b)
        + sp.floor(a)
        + sp.ceiling(b)
        + sp.Mod(a, 0.7),
        sp.Piecewise((a, a < -1), (b**2, (a < 1) & (b > 0)), (3, (a > 1.5) | (b < -1)), (a * b, True)),
        sp.Heaviside(a - b) + sp.sinc(a),
        sp.Derivative(sp.sin(a * b), a) + sp.Sum(a ** sp.Symbol("k"), (sp.Symbol("k"), 0, 3)),
    ],
    ids=range(8),
)
def test_values_match_sympys_own(expr):
    points = np.random.default_rng(0).uniform(-2, 2, (2, 25))
    expected = [float(expr.doit().subs({a: p, b: q})) for p, q in points.T]
    np.testing.assert_allclose(evaluated(expr, points), expected, rtol=1e-11, atol=1e-12)


def test_matrices_relations_lists_and_tables():
    m = oc.Model("m", horizon=1)
    x, drag, X = m.state("x", size=2), sp.Function("drag"), sp.MatrixSymbol("X", 2, 1)
    mapping = {sp.ImmutableMatrix([a, b]): x, drag: oc.table([0, 1], [0, 1], name="drag"), X: x}
    assert oc.from_sympy(sp.Matrix([a, b, 1]), mapping).shape == (3,)
    assert oc.from_sympy(sp.Matrix([[a, b, 1], [0, 1, a]]), mapping).shape == (2, 3)
    assert oc.from_sympy(sp.ImmutableMatrix([[1, 2], [3, 4]]) * X, mapping).shape == (2,)
    found = oc.from_sympy([a - 2 * b <= 1, sp.Eq(drag(a), X[1, 0])], mapping)
    assert list(map(repr, found)) == ["x[0] - 2 * x[1] <= 1", "drag(x[0]) == x[1]"]


def cart_pole(equations_from):
    m = oc.Model("cart pole", horizon=1)
    states, force = [m.state(name) for name in ("x", "angle", "v", "spin")], m.control("force")
    m.dynamics(equations_from(states, force))
    m.minimize(oc.integral(force**2))
    problem = m.compile()
    return problem.stage_function(problem.phases[0].dynamics)(0, [0.1, 0.7, -0.3, 1.1], 2.0, [], []).full()


def by_hand(states, force):
    x, angle, v, spin = states
    push = (force + 0.3 * oc.sin(angle) * (0.5 * spin**2 + 9.81 * oc.cos(angle))) / (
        1 + 0.3 * oc.sin(angle) ** 2
    )
    swing = -(push * oc.cos(angle) + 9.81 * oc.sin(angle)) / 0.5
    return [x.dot == v, angle.dot == spin, v.dot == push, spin.dot == swing]


def by_lagrange(states, force):
    q1, q2, f = mechanics.dynamicsymbols("q1 q2 f")
    g, t = sp.Symbol("g"), mechanics.dynamicsymbols._t
    tip = sp.Matrix([q1 + 0.5 * sp.sin(q2), -0.5 * sp.cos(q2)])
    lagrangian = q1.diff(t) ** 2 / 2 + 0.15 * tip.diff(t).dot(tip.diff(t)) - 0.3 * g * tip[1] + f * q1
    residuals = mechanics.LagrangesMethod(lagrangian, [q1, q2]).form_lagranges_equations()
    mapping = dict(zip([q1, q2, q1.diff(t), q2.diff(t), f, g], [*states, force, 9.81], strict=True))
    return [states[0].dot == states[2], states[1].dot == states[3], oc.from_sympy(residuals, mapping) == 0]


def by_kane(states, force):
    q1, q2, u1, u2, f = unknowns = mechanics.dynamicsymbols("q1 q2 u1 u2 f")
    ground, cart = mechanics.ReferenceFrame("N"), mechanics.Point("C")
    rod = ground.orientnew("R", "Axis", [q2, ground.z])
    rod.set_ang_vel(ground, u2 * ground.z)
    cart.set_vel(ground, u1 * ground.x)
    tip = cart.locatenew("P", -0.5 * rod.y)
    tip.v2pt_theory(cart, ground, rod)
    kane = mechanics.KanesMethod(ground, [q1, q2], [u1, u2], [q1.diff() - u1, q2.diff() - u2])
    bodies = [mechanics.Particle("cart", cart, 1), mechanics.Particle("tip", tip, 0.3)]
    kane.kanes_equations(bodies, [(cart, f * ground.x), (tip, -0.3 * 9.81 * ground.y)])
    equation = sp.Eq(kane.mass_matrix_full * sp.Matrix(unknowns[:4]).diff(), kane.forcing_full)
    return oc.from_sympy(equation, dict(zip(unknowns, [*states, force], strict=True)))


@pytest.mark.parametrize("method", [by_lagrange, by_kane])
def test_mechanics_with_a_mass_matrix(method):
    np.testing.assert_allclose(cart_pole(method), cart_pole(by_hand), rtol=1e-12)


def test_time_follows_from_the_functions_of_time():
    m, q = oc.Model("m", horizon=1), mechanics.dynamicsymbols("q")
    assert repr(oc.from_sympy(q.diff() * q.args[0], {q: m.state("q")})) == "t * q.dot"


@pytest.mark.parametrize(
    ("expr", "message"),
    [
        (a + sp.Symbol("c"), "symbol c is not in the mapping"),
        (sp.Symbol("a"), "other assumptions"),
        (sp.Function("f")(a), r"f\(a\) is not in the mapping"),
        (sp.besselj(0, a), "besselj.*no counterpart"),
        (sp.Piecewise((1, a > 0)), r"End it with \(value, True\)"),
        (a + sp.I, "not a real number"),
        (a == b, r"sympy.Eq"),
        ("a + b", "takes a SymPy expression"),
        (mechanics.ReferenceFrame("N").x * a, "to_matrix"),
    ],
    ids=range(9),
)
def test_bad_input(expr, message):
    with pytest.raises(oc.ModelError, match=message) as caught:
        oc.from_sympy(expr, {a: oc.Model("m", horizon=1).state("x")})
    assert caught.value.source.file == __file__


def test_latex_does_not_import_sympy():
    code = "import sys, ocdsl; ocdsl.models.load('steering').latex(); sys.exit('sympy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
