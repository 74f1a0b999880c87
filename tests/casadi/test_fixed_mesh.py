"""With steps and scheme given, every method and solver finds the optimum of that discrete problem."""

import numpy as np
import pytest

import ocdsl as oc
from ocdsl.nlp.adaptivity.remeshing import radau_grid
from ocdsl.nlp.transcription import kernel
from ocdsl.nlp.transcription.grid import Grid
from ocdsl.nlp.transcription.transcription import Transcription
from ocdsl.numerics.discretization.mesh import uniform_mesh


@pytest.mark.parametrize(
    ("steps", "cost"), [(100, 2.4798386), (1000, 2.4105685), (2000, 2.4069304), (10_000, 2.4040342)]
)
def test_double_integrator_table(steps, cost):
    sol = oc.models.load("double_integrator").solve("casadi", steps=steps, scheme="euler")
    assert sol.status == "optimal" and len(sol.t) == steps + 1
    assert sol.cost == pytest.approx(cost, abs=1e-6)


@pytest.mark.parametrize(
    ("start", "costs"),
    [
        (1.0, (0.68901660, 0.68820194, 0.68767558)),
        (1.5, (1.16094578, 1.16026156, 1.15970110)),
        (2.0, (1.63954262, 1.63914916, 1.63862568)),
    ],
)
def test_steering_table(start, costs):
    model = oc.models.load("steering", start=(start, 0))
    found = [model.solve("casadi", steps=steps, scheme="heun").cost for steps in (10, 20, 40)]
    assert found == pytest.approx(costs, abs=1e-6)


def test_windshear_on_the_papers_mesh():
    sol = oc.models.load("windshear").solve("casadi", steps=40, scheme="heun")
    assert sol.success and sol.cost == pytest.approx(500.890, abs=0.01)


def two_phases():
    """It has a free time, a jump, a carried integral, an inner point, and constraints that bind."""
    m = oc.Model("two phases")
    x, v = m.state("x", initial=0, final=1), m.state("v", initial=0, final=0, bounds=(None, 0.8))
    u = m.control("u", bounds=(-2, 2))
    first, second = m.phase("first", duration=1.0), m.phase("second", duration=oc.free(1.0))
    m.dynamics(x.dot == v, v.dot == u - 0.3 * oc.sin(x + m.t))
    first.jump(v.next == 0.9 * v)
    second.subject_to(u + x >= -0.5)
    m.subject_to(oc.integral(u**2) <= m.parameter("energy", 2.0), x.at(first.end) <= 0.6)
    m.minimize(m.horizon + 0.1 * oc.integral(u**2 + x**2))
    return m


@pytest.mark.parametrize(
    "scheme", ["euler", "heun", "implicit_euler", "rk4", "trapezoid", "hermite_simpson", "radau"]
)
def test_methods_and_solvers_agree(scheme):
    model = two_phases()
    reference = model.solve("casadi", steps=12, scheme=scheme)
    assert reference.status == "optimal"
    others = [{"solver": "fatrop"}, {"solver": "cyipopt"}]
    others += [{"method": "single_shooting"}] * (not reference.trajectory.collocated)
    for options in others:
        sol = model.solve("casadi", steps=12, scheme=scheme, **options)
        assert sol.status == "optimal", (options, sol.message)
        assert sol.cost == pytest.approx(reference.cost, abs=1e-6)
        assert sol.sensitivity("energy") == pytest.approx(reference.sensitivity("energy"), abs=1e-4)


@pytest.mark.parametrize("kind", ["heun", "hermite_simpson", "moving"])
def test_derivatives_match_finite_differences(kind):
    problem = two_phases().compile()
    mesh = uniform_mesh(problem, 3)
    grid = Grid(mesh, kind)
    if kind == "moving":
        shaped = radau_grid(mesh, 4, 3)
        grid = Grid(mesh, "radau", None, shaped.degrees, shaped.orders, (np.arange(4) == 1,) * 2)
    nlp, random = Transcription(problem, grid), np.random.default_rng(0)
    program, p = nlp.program, problem.defaults
    z, direction = random.uniform(0.2, 0.8, (2, program.n))
    weights = random.normal(size=program.n_rows)

    def gradient(at):
        nlp.evaluate(at, p)
        return np.bincount(program.jacobian_columns, program.jacobian() * weights[program.jacobian_rows])

    ahead, behind = z + 1e-6 * direction, z - 1e-6 * direction
    slope = weights @ (nlp.evaluate(ahead, p) - nlp.evaluate(behind, p)) / 2e-6
    curvature = (gradient(ahead) - gradient(behind)) / 2e-6
    assert gradient(z) @ direction == pytest.approx(slope, rel=1e-7)
    hessian = np.zeros((program.n, program.n))
    hessian[program.hessian_rows, program.hessian_columns] = program.hessian(weights)
    assert (hessian + np.tril(hessian, -1).T) @ direction == pytest.approx(curvature, abs=1e-7)


def test_native_code_gives_the_interpreters_answer(monkeypatch):
    interpreted = two_phases().solve("casadi", steps=10, scheme="rk4")
    monkeypatch.setattr(kernel, "_COMPILER_START", 0)
    monkeypatch.setattr(kernel, "_COMPILER_ROWS", 0)
    assert two_phases().solve("casadi", steps=10, scheme="rk4").cost == pytest.approx(
        interpreted.cost, abs=1e-9
    )


def test_a_long_mesh_and_a_wide_model():
    long = oc.models.load("orbit_raising").solve("casadi", steps=2500, scheme="radau")
    assert long.status == "optimal" and long.cost == pytest.approx(1.5252777, abs=1e-6)
    wide = oc.models.load("heat", points=50, floor=True).solve("casadi", steps=20, scheme="implicit_euler")
    assert wide.status == "optimal" and wide.cost == pytest.approx(0.01781435, abs=1e-8)


def test_steps_alone_keeps_the_mesh():
    sol = oc.models.load("goddard").solve("casadi", steps=50)
    arc = sol.trajectory.arcs[0]
    assert arc.t[arc.edge_rows] == pytest.approx(np.linspace(0, arc.t[-1], 51))
    assert 18550 < sol.cost < 18550.9


def test_discrete_time_matches_riccati():
    m = oc.Model("regulator", stages=20)
    x, u = m.state("x", initial=2), m.control("u")
    m.dynamics(x.next == 1.1 * x + u)
    m.minimize(oc.sum_over_time(x**2 + u**2) + x.final**2)
    gain = 1.0
    for _ in range(20):
        gain = 1 + 1.21 * gain / (1 + gain)
    for method in ("multiple_shooting", "single_shooting"):
        sol = m.solve("casadi", method=method)
        assert sol.cost == pytest.approx(4 * gain, rel=1e-8)
        assert sol.costate(x)[0] == pytest.approx(4 * gain, rel=1e-6)


def test_new_parameters_reuse_the_transcription_and_the_multipliers():
    model = oc.models.load("double_integrator")
    cold = model.solve("casadi", steps=200, scheme="rk4")
    warm = model.solve("casadi", steps=200, scheme="rk4", parameters={"a": 2.501}, guess=cold)
    again = model.solve("casadi", steps=200, scheme="rk4", parameters={"a": 2.501})
    assert warm.cost == pytest.approx(again.cost, abs=1e-7)
    assert warm.stats["iterations"] < again.stats["iterations"]
    assert warm.stats["compile_seconds"] == again.stats["compile_seconds"] == 0


def test_it_is_silent(capfd):
    for solver in ("ipopt", "fatrop", "cyipopt", "bonmin"):
        assert oc.models.load("steering").solve("casadi", steps=10, scheme="heun", solver=solver).success
    assert capfd.readouterr() == ("", "")
