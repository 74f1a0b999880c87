import io
import runpy
from pathlib import Path

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.repn.plugins.nl_writer import NLWriter

import ocdsl as oc
from ocdsl.backends.pyomo import nl
from ocdsl.backends.pyomo.translate import Formula
from ocdsl.compiler.tape import BINARY, UNARY, Tape

solve_file = runpy.run_path(str(Path(__file__).with_name("ampl_solver.py")))["solve"]


@pytest.fixture
def optimum(tmp_path):
    """The cost of an exported model, found with none of ocdsl's code."""

    def optimum(model):
        with open(tmp_path / "model.nl", "w") as file:
            written = NLWriter().write(model, file, linear_presolve=False, export_defined_variables=False)
        result, converged = solve_file(tmp_path / "model.nl")
        assert converged
        for variable, value in zip(written.variables, result["x"].nonzeros(), strict=True):
            variable.set_value(value, skip_validation=True)
        return pyo.value(next(model.component_data_objects(pyo.Objective)))

    return optimum


def test_the_model_has_the_users_names_and_stands_alone(optimum):
    model = oc.models.load("double_integrator").to_pyomo(steps=100, scheme="euler")
    assert isinstance(model, pyo.ConcreteModel)
    assert (len(model.s), len(model.v), len(model.u), pyo.value(model.t[50])) == (101, 101, 100, 0.5)
    assert str(model.v_dynamics[1].expr) == "v[0] + 0.01*u[0] - v[1]  ==  0"
    assert model.u[7].bounds == (-2.5, 2.5) and model.v[0].bounds == (1, 1)
    assert optimum(model) == pytest.approx(2.4798386, abs=1e-6)
    model.a = 100  # with no bound, the optimum is the least control that meets the two ends
    rows = np.array([np.full(100, 0.01), 1e-4 * np.arange(99, -1, -1)])
    assert optimum(model) == pytest.approx(0.005 * np.sum((np.linalg.pinv(rows) @ [-1, -1]) ** 2), abs=1e-7)


def test_a_maximised_cost_and_a_free_time(optimum):
    model = oc.models.load("orbit_raising").to_pyomo(steps=20)
    assert model.cost.sense == pyo.maximize and (5, 1) in model.u
    assert optimum(model) == pytest.approx(1.5252777, rel=1e-3)
    model = oc.models.load("brachistochrone").to_pyomo(steps=10)
    assert optimum(model) == pytest.approx(0.31248013, rel=1e-5)
    assert pyo.value(model.t[30]) == pytest.approx(pyo.value(model.horizon))


NAMES = ["cost", "t", "name", "component", "term", "data", "dual", "x_dynamics", "_data", "a b", "θ", "x[0]"]
NAMES += ["<script>", "=1+1", 'it\'s "so"', "$\\frac{", "two\nlines", "#"]


def test_odd_names_stay_text(optimum):
    m = oc.Model("__import__('os')\n", horizon=1.0)
    x = m.state("x", initial=0, final=1)
    controls = [m.control(name) for name in NAMES]
    m.dynamics(x.dot == sum(controls))
    for name, u in zip(NAMES, controls, strict=True):
        m.subject_to(u + x <= 10, name=name)
        m.subject_to(u + x >= -10, u.final + x.final <= 9, name=name)
    m.minimize(oc.integral(sum(u**2 for u in controls)))
    assert m.solve("pyomo", steps=3, scheme="euler").cost == pytest.approx(1 / len(NAMES))
    model = m.to_pyomo(steps=3, scheme="euler")
    for name in NAMES:
        assert isinstance(model.component(name + "_" * hasattr(pyo.ConcreteModel(), name)), pyo.Var)
    model.pprint(io.StringIO())
    assert optimum(model) == pytest.approx(1 / len(NAMES))


def test_a_finite_set_becomes_binary_variables():
    model = oc.models.load("fishing").to_pyomo(steps=6, scheme="rk4")
    assert len(model.w_choice) == 12 and model.w_choice[0, 1].is_binary()
    assert str(model.w_chosen[2].expr) == "w[2]  ==  0.0*w_choice[2,0] + w_choice[2,1]"


def test_a_table_is_written_in_full():
    xs = np.linspace(-1, 4, 30)
    table = oc.table(xs, np.cos(xs))
    m = oc.Model("table", stages=1)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.next == u)
    m.minimize(table(x.final))
    model = m.to_pyomo()
    for value in (-3.0, -1.0, 0.3, 2.9, 4.0, 7.0):
        model.x[1].value = value
        assert pyo.value(model.cost) == pytest.approx(table(value), abs=1e-12)


def test_a_model_too_large_to_write_is_refused():
    xs = np.arange(5000.0)
    m = oc.Model("table", horizon=1)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.dot == u + oc.table(xs, np.sin(xs))(x))
    m.minimize(oc.integral(u**2))
    with pytest.raises(oc.UnsupportedError, match="smaller tables"):
        m.to_pyomo(steps=1000)


def through_pyomo(expression, x):
    """The expression, and the same after a trip through a Pyomo model and its NL file."""
    model = pyo.ConcreteModel()
    model.x, model.term = pyo.Var(range(2), initialize=0.5), pyo.Expression(pyo.Any)
    formula = Formula(Tape.of(ca.Function("f", [x], [expression])))
    (value,) = formula(lambda term: model.term.add(len(model.term), term), [model.x[0], model.x[1]])
    model.cost, text = pyo.Objective(expr=value), io.StringIO()
    written = NLWriter().write(model, text, linear_presolve=False)
    both = expression, nl.read(text.getvalue(), x[[v.index() for v in written.variables], :])
    return text.getvalue(), *(ca.Function("g", [x], [ca.vertcat(e, ca.gradient(e, x))]) for e in both)


@pytest.mark.parametrize(
    "name", [name for name in UNARY + BINARY if name not in ("erf", "assign", "constpow")]
)
def test_every_operation_keeps_its_value_and_its_slope(name):
    x, code = ca.SX.sym("x", 2), getattr(ca, f"OP_{name.upper()}")
    operands = (x[0] < x[1], x[0] > 0) if name in ("and", "or") else (x[0], x[1])
    node = ca.SX.unary(code, x[0]) if name in UNARY else ca.SX.binary(code, *operands)
    _, expected, found = through_pyomo(x[1] * node + x[0], x)
    points = np.random.default_rng(0).uniform(-2, 2, (2, 60))
    defined = np.isfinite(expected(points).full()).all(axis=0)
    assert defined.sum() > 5
    np.testing.assert_allclose(
        found(points).full()[:, defined], expected(points).full()[:, defined], atol=1e-11
    )


def test_shared_terms_are_not_written_out_again():
    x = ca.SX.sym("x", 2)
    value = x[0]
    for _ in range(300):  # as a tree, this has 2**300 leaves
        value = ca.sin(value) + 0.3 * ca.cos(value + x[1])
    text, expected, found = through_pyomo(value, x)
    assert len(text) < 50_000
    np.testing.assert_allclose(found([0.2, 0.7]), expected([0.2, 0.7]), atol=1e-12)
