import json
import signal
import subprocess
import sys
import time

import pytest

import ocdsl as oc

FILE = """import ocdsl as oc
print("chatter")
def build(horizon=1.0):
    m = oc.Model("mine", horizon=horizon)
    x, u = m.state("x", initial=0, final=m.parameter("goal", 1)), m.control("u", bounds=(-5, 5))
    m.dynamics(x.dot == u)
    m.minimize(oc.integral(u**2))
    return m
"""


def test_a_model_file_with_a_setting_and_a_parameter(cli, tmp_path):
    (tmp_path / "mine.py").write_text(FILE, "utf-16")
    flags = ["--set", "horizon=2", "--set", "goal=3", "--json", "--out", "s.ocdsl", "--plot", "s.svg"]
    done = cli("solve", "mine.py", "--backend", "casadi", *flags)
    assert done.returncode == 0 and json.loads(done.stdout)["cost"] == pytest.approx(4.5)
    assert (
        oc.load(tmp_path / "s.ocdsl").cost == pytest.approx(4.5)
        and "<svg" in (tmp_path / "s.svg").read_text()
    )


def test_a_failed_solve_exits_with_1(cli):
    done = cli("solve", "double_integrator", "--set", "a=2.3", "--steps", 50)
    assert done.returncode == 1 and "infeasible" in done.stdout and done.stderr == ""


@pytest.mark.parametrize(
    ("source", "arguments", "message"),
    [
        ("x = 1\ny = x / 0\n", ["mine.py"], "mine.py, line 2: ZeroDivisionError"),
        ("def f(:\n", ["mine.py"], "mine.py, line 1: SyntaxError"),
        ("x = 1\n", ["mine.py"], "no top-level `model`"),
        (FILE.replace("u**2", "max(u, 0)"), ["mine.py"], "mine.py, line 7: "),
        (
            FILE,
            ["mine.py", "--set", "gaol=1"],
            "error: Unknown setting or parameter 'gaol'. Did you mean 'goal'",
        ),
        (FILE, ["mine.py", "--out", "nowhere/s"], "Cannot write"),
        ("", ["steerin"], "Did you mean 'steering'"),
    ],
)
def test_bad_input_exits_with_2_and_no_traceback(cli, tmp_path, source, arguments, message):
    (tmp_path / "mine.py").write_text(source)
    done = cli("solve", *arguments)
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr


def test_pure_reaches_the_backend_and_the_trace_is_shown(cli):
    flags = ["--backend", "splitting:dr", "--steps", 2000, "--scheme", "euler", "--pure", "--json"]
    found = json.loads(cli("solve", "double_integrator", *flags).stdout)
    assert found["cost"] == pytest.approx(2.4069304, abs=1e-6)
    assert [part["algorithm"] for part in found["trace"]] == [found["algorithm"]] == ["Douglas-Rachford"]


def test_a_missing_model_is_a_usage_error(cli):
    done = cli("solve")
    assert done.returncode == 2 and "MODEL" in done.stderr and "Traceback" not in done.stderr


STUBBORN = """import pathlib, time
while True:
    try:
        pathlib.Path("started").touch()
        time.sleep(600)
    except BaseException:
        {}
"""


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGTERM")
@pytest.mark.parametrize("reaction", ["raise", "continue", "break"])
def test_sigterm_ends_the_command_even_if_its_exception_is_swallowed(tmp_path, reaction):
    (tmp_path / "mine.py").write_text(STUBBORN.format(reaction) + FILE)
    process = subprocess.Popen([sys.executable, "-m", "ocdsl", "explain", "mine.py"], cwd=tmp_path)
    try:
        while not (tmp_path / "started").exists():
            assert process.poll() is None
            time.sleep(0.05)
        process.send_signal(signal.SIGTERM)
        assert process.wait(60) == 143
    finally:
        process.kill()


def test_models_and_explain(cli):
    assert list(json.loads(cli("models", "--json").stdout)) == oc.models.names()
    found = json.loads(cli("explain", "eikonal", "--json").stdout)
    assert found["accepted"][0] == "hjb" and found["refusals"]["splitting"]


def test_importing_loads_nothing_heavy():
    code = "import sys, ocdsl; print({'numba', 'sympy', 'pyomo', 'matplotlib', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
