import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

os.environ["MPLBACKEND"] = "agg"
# A shell's background job starts with Ctrl-C ignored, and the tests that send it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)
FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def cli(tmp_path):
    """Run the command line in an empty folder."""

    def run(*arguments):
        command = [sys.executable, "-m", "ocdsl", *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=400)

    return run


@pytest.fixture
def outside(tmp_path_factory, monkeypatch):
    """Put the package in fixtures/outside_backend on the path, laid out as pip would install it."""
    import tomllib

    from ocdsl import registry

    source, site = FIXTURES / "outside_backend", tmp_path_factory.mktemp("site")
    project = tomllib.loads((source / "pyproject.toml").read_text())["project"]
    shutil.copy(source / "outside_backend.py", site)
    (info := site / "outside_backend-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: outside-backend\nVersion: 1.0\n")
    entries = [f"{name} = {target}" for name, target in project["entry-points"]["ocdsl.backends"].items()]
    (info / "entry_points.txt").write_text("\n".join(["[ocdsl.backends]", *entries]))
    with monkeypatch.context() as patch:
        patch.syspath_prepend(site)
        patch.setenv("PYTHONPATH", str(site))
        registry.names()
        yield
    registry.names()
