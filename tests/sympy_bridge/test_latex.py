import math
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import scipy.sparse
from latex2mathml.converter import convert

import ocdsl as oc
from ocdsl.symbolic.latex import latex_lines

LIBRARY = sorted(path.stem for path in (Path(__file__).parents[2] / "models").glob("[a-z]*.py"))
TAGS = {"math", "mrow", "mi", "mo", "mn", "mtext", "mspace", "mfrac", "msqrt", "msub", "msup", "msubsup"}
TAGS |= {"mover", "munder", "munderover", "mtable", "mtr", "mtd", "mstyle"}


def shown(model):
    """The text that a browser shows. Each line must be well-formed MathML and nothing else."""
    trees = [ElementTree.fromstring(convert(line)) for line in latex_lines(model)]
    assert {node.tag.rpartition("}")[2] for tree in trees for node in tree.iter()} <= TAGS
    return "\n".join("".join(tree.itertext()) for tree in trees).replace("\xa0", " ")


@pytest.mark.parametrize("name", LIBRARY)
def test_every_library_model_converts(name):
    text = shown(oc.models.load(name))
    assert "\\" not in text and "subject to" in text


def test_a_model_reads_like_its_mathematics():
    m = oc.Model("m", horizon=oc.free(2, bounds=(1, 3)))
    x, omega = m.state("x1", initial=0, final=1), m.control("omega_max", values=[-1, 0, 1])
    m.dynamics(x.dot == omega)
    m.subject_to(-((x - (omega - 1)) ** 2) / 2 <= 1e-9, name="wall")
    m.maximize(oc.min_over_time(x) - oc.integral(x + 1))
    assert latex_lines(m) == [
        r"\text{maximise} \quad \min_{t} {x}_{1} - \int_{0}^{{t}_{f}} \left({x}_{1} + 1\right) \, dt",
        r"\text{subject to} \quad {\dot{x}}_{1} = {\omega}_{\text{max}}",
        r"\frac{-{\left({x}_{1} - \left({\omega}_{\text{max}} - 1\right)\right)}^{2}}{2} \le 10^{-9}"
        r" \qquad \text{(wall)}",
        r"{x}_{1}(0) = 0, \quad {x}_{1}({t}_{f}) = 1",
        r"1 \le {t}_{f} \le 3",
        r"{\omega}_{\text{max}} \in \left\{-1, 0, 1\right\}",
    ]
    assert m._repr_latex_().startswith("$$\\begin{aligned}")


def test_every_kind_of_node_converts():
    m = oc.Model("m", discount=0.1)
    x, u = m.state("x", initial=[0, None, 1]), m.control("u", bounds=(0, None))
    gains, first, second = m.parameter("K", np.eye(3)), m.phase("up", 1), m.phase("down", oc.free(1))
    first.dynamics(x.dot == gains.T @ x + scipy.sparse.eye(3) @ x * x + np.ones((3, 9)) @ oc.vector(x, x, x))
    second.dynamics(x.dot == oc.where((u > 0) & ~(u > 1), x[::-1], oc.where(u != 2, -x, x[0:1])))
    first.jump(x.next == oc.floor(x) + oc.ceil(x) + oc.log1p(x) + oc.expm1(x) + oc.sign(x) + gains[m.t])
    m.subject_to((x @ x).dot <= oc.norm(x, math.inf) + oc.maximum(x) + oc.table([0, 1], [0, 1])(u))
    m.minimize(oc.integral(oc.sum(x), over=first) + (x[0] + u).at(first.end) + oc.max_over_time(u, second))
    assert "\\" not in shown(m)


@pytest.mark.parametrize(
    "name",
    [
        "<script>alert(1)</script>",
        "a$b$$",
        'it\'s "so"',
        "=1+1",
        "a b",
        "&amp; 5% #1",
        "x}{y",
        "a_b_c",
        "Größe θ",
    ],
)
def test_odd_names_stay_text(name):
    m = oc.Model(name)
    x = m.state(name, initial=0)
    m.phase(name, 1).dynamics(x.dot == oc.table([0, 1], [0, 1], name=name)(x))
    m.subject_to(x**2 <= 1, name=name)
    m.minimize(x.final)
    assert shown(m).count(name) == 8
    for text in (m.latex(), m.optimality_conditions().latex()):
        assert "$" not in text.replace(r"\$", "") and "<script" not in text


def test_a_command_in_a_name_is_not_run():
    m = oc.Model("m", horizon=1)
    m.minimize(m.state("\\input{x}\n\\href{a}{b}^~").final)
    assert r"\input" not in m.latex() and r"\href" not in m.latex() and "input{x}" in shown(m)


@pytest.mark.parametrize(
    "grow", [lambda e, x: e + x, lambda e, x: x + e, lambda e, x: oc.sin(e), lambda e, x: e * e]
)
def test_long_and_deep_expressions_are_abridged(grow):
    m = oc.Model("m", horizon=1)
    total = x = m.state("x")
    for _ in range(20_000):
        total = grow(total, x)
    m.minimize(oc.integral(total))
    m.subject_to(x <= k for k in range(500))
    assert "⋯" in shown(m) and "460 more" in shown(m) and len(m.latex()) < 6000
