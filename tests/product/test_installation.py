"""The kernels' cache across upgrades, read-only folders and concurrent processes; and the memory's limit."""

import os
import subprocess
import sys

import psutil
import pytest

from ocdsl import limits

INNER = """from ocdsl.numerics.native.jit import strict
@strict.inner
def gain(x):
    return {} * x
"""
OUTER = """from ocdsl.numerics.native.jit import strict
from .inner import gain
@strict.kernel
def outer(x):
    return gain(x) + 1
"""
PROGRAM = """import sys
import ocdsl.backends
ocdsl.backends.__path__.append(sys.argv[1])
from ocdsl.backends.toy.outer import outer
print(*(outer(eval(x)) for x in sys.argv[2:]), "compiled" if outer.stats.cache_misses else "loaded")
"""


@pytest.fixture
def toy(tmp_path):
    """An installed backend whose kernel calls a function of another file."""
    package = tmp_path / "site" / "toy"
    package.mkdir(parents=True)
    for name, text in {"__init__": "", "inner": INNER.format(2), "outer": OUTER}.items():
        (package / f"{name}.py").write_text(text)
    return package


def start(toy, *inputs, stderr=subprocess.STDOUT, **environment):
    kept = {
        name: value for name, value in os.environ.items() if name not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    }
    return subprocess.Popen(
        [sys.executable, "-B", "-c", PROGRAM, toy.parent, *inputs],
        env=kept | {name: str(value) for name, value in environment.items()},
        cwd=toy.parent,
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
    )


def output(process):
    return process.communicate(timeout=300)[0].strip()


def test_two_processes_fill_the_cache_and_an_upgrade_replaces_its_kernels(toy, tmp_path):
    cache = {"NUMBA_CACHE_DIR": tmp_path / "cache"}
    both = [start(toy, "1", "0.25", **cache), start(toy, "0.25", "1", **cache)]
    assert [output(process).split()[:2] for process in both] == [["3", "1.5"], ["1.5", "3"]]
    assert output(start(toy, "1", "0.25", **cache)) == "3 1.5 loaded"
    assert any((tmp_path / "cache").rglob("outer-*"))
    before = (toy / "inner.py").stat()
    (toy / "inner.py").write_text(INNER.format(7))
    os.utime(toy / "inner.py", ns=(before.st_atime_ns, before.st_mtime_ns))
    assert output(start(toy, "1", **cache)) == "8 compiled"


@pytest.mark.skipif(sys.platform == "win32", reason="Windows does not find its cache folder by HOME")
def test_with_nowhere_else_to_write_the_cache_is_a_temporary_folder(toy, tmp_path):
    # Permissions do not stop root, but nobody can make a folder where a file is.
    for blocked in (toy / "__pycache__", tmp_path / "home"):
        blocked.touch()
    (tmp_path / "temporary").mkdir()
    places = {"HOME": tmp_path / "home", "TMPDIR": tmp_path / "temporary"}
    assert output(start(toy, "1", **places)) == "3 compiled"
    assert output(start(toy, "1", **places)) == "3 loaded"
    (kernel,) = (tmp_path / "temporary").rglob("outer-*")
    kernel.write_bytes(kernel.read_bytes()[:100])
    assert output(start(toy, "1", **places)) == "3 compiled"


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_is_told_of_compiling_only_when_it_happens(toy, tmp_path):
    ours, theirs = os.openpty()
    for _ in range(2):
        output(start(toy, "1", "0.25", stderr=theirs, NUMBA_CACHE_DIR=tmp_path / "cache"))
    assert os.read(ours, 4096).count(b"happens once") == 1
    os.close(ours)
    os.close(theirs)


def test_after_precompile_a_solve_compiles_no_kernel(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache := tmp_path / "cache"))
    done = cli("precompile", "--backend", "casadi")
    kernels = {file: file.stat().st_mtime_ns for file in cache.rglob("*-*")}
    assert done.returncode == 0 and str(cache) in done.stdout and kernels
    assert cli("solve", "brachistochrone", "--backend", "casadi").returncode == 0
    assert {file: file.stat().st_mtime_ns for file in cache.rglob("*-*")} == kernels


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        ("0::/", {"memory.max": 2**28}, 2**28),
        ("0::/jobs/7", {"jobs/memory.max": 2**27, "jobs/7/memory.max": "max"}, 2**27),
        (
            "5:cpu:/x\n4:memory:/jobs/7",
            {"memory/jobs/7/memory.limit_in_bytes": 2**26, "x/memory.max": 1},
            2**26,
        ),
        ("0::/", {"memory.max": "max"}, psutil.virtual_memory().total),
    ],
    ids=["container", "nested", "version 1", "unlimited"],
)
def test_the_memory_is_the_least_of_the_control_groups(tmp_path, groups, files, expected):
    contents = {f"sys/fs/cgroup/{name}": value for name, value in files.items()} | {
        "proc/self/cgroup": groups
    }
    for name, value in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert limits._machine_bytes(tmp_path) == expected


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_under_ulimit_the_memory_is_what_can_really_be_allocated(kind):
    program = f"""import resource, numpy
from ocdsl.limits import memory_bytes
resource.setrlimit(resource.{kind}, (2**31, 2**31))
left = memory_bytes()
numpy.empty(int(0.95 * left), "u1")
print("fits")
numpy.empty(int(1.05 * left), "u1")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "fits\n" and "MemoryError" in done.stderr
