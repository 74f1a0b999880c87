import runpy
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

import ocdsl as oc
from ocdsl.running.resuming import CaseFile

RELEASED = Path(__file__).parents[1] / "fixtures" / "version-1-sweeps"
SWEEPS = runpy.run_path(str(RELEASED / "swept_models.py"))["SWEEPS"]


def reach():
    """The least energy to reach a target is target^2 / horizon."""
    m = oc.Model("reach", horizon=2)
    target, weight = m.parameter("target", 1), m.parameter("weight", 1)
    x, u = m.state("x", initial=0, final=target), m.control("u", guess=lambda t: t)
    m.dynamics(x.dot == u)
    m.minimize(weight * oc.integral(u**2))
    return m


def test_cases_come_in_order_and_a_second_run_resumes(tmp_path):
    values, options = (
        {"target": [1, 2, 3], "weight": [1, 10]},
        {"backend": "casadi", "steps": 5, "out": tmp_path},
    )
    expected = pytest.approx([0.5, 5, 2, 20, 4.5, 45], rel=1e-6)
    assert [s.cost for s in oc.sweep(reach(), values, **options)] == expected
    files = sorted(tmp_path.iterdir())
    stamps = [file.stat().st_mtime_ns for file in files]
    files[3].unlink()
    assert [s.cost for s in oc.sweep(reach(), values, **options)] == expected
    assert [i for i, file in enumerate(files) if file.stat().st_mtime_ns != stamps[i]] == [3]
    changed = reach()
    changed.subject_to(changed["u"] <= 9)
    for model, other in ((changed, values), (reach(), {"target": [5]})):
        with pytest.raises(oc.Error, match="new folder"):
            oc.sweep(model, other, **options)


@pytest.mark.parametrize("build", SWEEPS, ids=lambda build: build.__name__)
def test_a_folder_of_an_earlier_release_resumes_for_its_own_model_only(build, tmp_path):
    folder = shutil.copytree(RELEASED / build.__name__, tmp_path / "results")
    saved = (folder / "case-000000.ocdsl").read_bytes()
    with ThreadPoolExecutor(1) as pool:
        with pytest.raises(oc.Error, match="new folder"):
            oc.sweep(build(limit=6), {"goal": [1, 2]}, pool, out=folder, **SWEEPS[build])
        for _ in range(2):  # the second run meets the files of both releases
            solutions = oc.sweep(build(), {"goal": [1, 2]}, pool, out=folder, **SWEEPS[build])
            assert [s["x"][-1] for s in solutions] == pytest.approx([1, 2], abs=1e-5)
    assert (folder / "case-000000.ocdsl").read_bytes() == saved


def test_long_data_can_be_swept_and_tell_folders_apart(tmp_path):
    """Spreading a unit over stages at prices c, with a cost of c u^2, costs 1 / sum(1 / c)."""
    m = oc.Model("spread", stages=300)
    x, u = m.state("x", initial=0, final=1), m.control("u")
    m.dynamics(x.next == x + u)
    m.minimize(oc.sum_over_time(m.series("price", [1.0] * 300) * u**2))
    prices = [[300.0] * 300, [300.0, 900.0] * 150]
    with ThreadPoolExecutor(1) as pool:
        for _ in range(2):
            solutions = oc.sweep(m, {"price": prices}, pool, backend="casadi", out=tmp_path)
            assert [s.cost for s in solutions] == pytest.approx([1, 1.5])
            assert [s[m["price"]][1] for s in solutions] == [300, 900]
        with pytest.raises(oc.Error, match="new folder"):
            oc.sweep(m, {"price": prices[::-1]}, pool, backend="casadi", out=tmp_path)
        best = oc.compare(m, ["casadi"], executor=pool, parameters={"price": prices[1]}).best
    assert best.cost == pytest.approx(1.5) and best[m["price"]][1] == 900


def test_decisions_and_delays_tell_folders_apart():
    def digest(dwell=None, integer=False, lag=0.5, start=0):
        m = oc.Model(horizon=(start, start + 2))
        x, on = m.state("x", initial=0), m.control("on", values=[0, 1], dwell=dwell)
        m.dynamics(x.dot == on - x.delay(lag))
        m.minimize((x.final - m.variable("goal", bounds=(1, 5), integer=integer)) ** 2)
        return CaseFile(Path(), m, "auto", {})._fingerprint(m.compile())

    changes = [{}, {"dwell": 0.5}, {"dwell": 0.6}, {"integer": True}, {"lag": 0.6}, {"start": 1}]
    assert len({digest(**change) for change in changes}) == len(changes) and digest() == digest()


def test_a_dying_worker_loses_only_its_own_case(outside, tmp_path):
    m = oc.models.load("steering")
    starts = [[s, 0] for s in (1, 2, 3, 4, 5)]
    solutions = oc.sweep(m, {"start": starts}, backend="unruly", fault="die", when=3, workers=1, out=tmp_path)
    assert [s.cost for s in solutions if s.success] == [1, 2, 4, 5] and "died" in solutions[2].message
    assert len(list(tmp_path.iterdir())) == 4


def test_a_dask_cluster_from_the_command_line(cli, tmp_path):
    from distributed import LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **settings) as cluster:
        flags = ["--backend", "casadi", "--scheduler", cluster.scheduler_address, "--out", "results"]
        done = cli("sweep", "bryson_denham", "--over", "wall=0.1:0.15:3", *flags)
    assert done.returncode == 0, done.stderr
    costs = [oc.load(file).cost for file in sorted((tmp_path / "results").glob("*.ocdsl"))]
    assert costs == pytest.approx([4 / (9 * wall) for wall in (0.1, 0.125, 0.15)], rel=1e-5)


def test_losing_the_dask_scheduler_keeps_the_finished_cases(outside, tmp_path):
    import dask
    from distributed import Client, LocalCluster

    marker, folder = tmp_path / "hanging", tmp_path / "results"
    starts = {"start": [[s, 0] for s in range(1, 9)]}  # four runs of two, and the second case hangs
    options = {"backend": "unruly", "fault": "hang", "when": 2, "marker": str(marker), "out": folder}
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "3s"}),
        LocalCluster(n_workers=1, **settings) as cluster,
        ThreadPoolExecutor(1) as thread,
    ):
        client = Client(cluster.scheduler_address, timeout=2)
        running = thread.submit(oc.sweep, oc.models.load("steering"), starts, client, **options)
        while not marker.exists():
            assert not running.done()
            time.sleep(0.05)
        cluster.sync(cluster.scheduler.close)
        solutions = running.result(120)
        psutil.Process(int(marker.read_text())).kill()
        later = oc.sweep(oc.models.load("steering"), starts, client, **options)
        assert [s.success for s in later] == [s.success for s in solutions]
        client.close()
    solved = [s for s in solutions if s.success]
    assert solutions[0].cost == 1 and all(s.cost == s["start"][0] for s in solved)
    assert len(solved) == len(list(folder.iterdir())) and len(solutions) == 8
    assert {"lost its scheduler" in s.message for s in solutions if not s.success} == {True}


@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_leaves_no_process_and_no_partial_file(outside, tmp_path):
    marker = tmp_path / "hanging"
    options = ["fault=hang", "when=2", f"marker={marker}"]
    command = [
        sys.executable,
        "-m",
        "ocdsl",
        "sweep",
        "steering",
        "--over",
        "start=[1,0],[2,0]",
        "--workers",
        "1",
    ]
    command += ["--backend", "unruly", "--out", "results", *(f"--option={option}" for option in options)]
    process = subprocess.Popen(command, cwd=tmp_path)
    try:
        deadline = time.monotonic() + 120
        while not (marker.exists() and (tmp_path / "results/case-000000.ocdsl").exists()):
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    finally:
        process.kill()
    assert children and all(p.status() == psutil.STATUS_ZOMBIE for p in psutil.wait_procs(children, 5)[1])
    assert [oc.load(file).cost for file in (tmp_path / "results").iterdir()] == [1]


@pytest.mark.parametrize("parameters", [{}, {"target": []}, {"targt": [1]}, {"target": [1, float("nan")]}, 3])
def test_bad_cases_are_refused_before_any_work(parameters):
    with pytest.raises(oc.ModelError):
        oc.sweep(reach(), parameters)
