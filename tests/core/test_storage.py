import csv
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest

import ocdsl as oc

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def solved():
    m = oc.models.load("double_integrator")
    return m, m.solve("casadi", steps=100, scheme="euler")


def test_a_solution_comes_back_whole(solved, tmp_path):
    m, sol = solved
    sol.save(tmp_path / "a")
    for back in (oc.load(tmp_path / "a"), pickle.loads(pickle.dumps(sol))):
        assert (back.status, back.cost, back.message, back.check) == (
            sol.status,
            sol.cost,
            sol.message,
            sol.check,
        )
        assert back.stats.keys() == sol.stats.keys() and back.sensitivity("a") == sol.sensitivity("a")
        for key in ("u", m["s"], m["s"] * m["v"].dot, "a"):
            assert np.array_equal(back[key], sol[key])
        assert np.array_equal(back.costate("v"), sol.costate("v"))
        assert m.solve("casadi", guess=back, steps=100, scheme="euler").cost == pytest.approx(sol.cost)


def test_files_of_format_version_1_open():
    sol = oc.load(FIXTURES / "version-1-trajectory.ocdsl")
    assert sol.success and sol.check.ok and sol.cost == pytest.approx(2.40331216, abs=1e-5)
    assert sol.at(0.2)["u"] == pytest.approx(-2.5, abs=1e-5) and sol.costate("s").shape == sol.t.shape
    for name in ("hjb", "wasp", "wasp-trajectory"):
        sol = oc.load(FIXTURES / f"version-1-{name}.ocdsl")
        assert sol.value([1, 0]) == pytest.approx(0.68763, abs=2e-2)
        assert sol.policy([1, 0]) == pytest.approx(1, abs=1e-2)


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return target


def test_a_newer_file_says_to_upgrade(solved, tmp_path):
    solved[1].save(tmp_path / "a")

    def newer(name, data):
        return json.dumps(json.loads(data) | {"version": 2}) if name == "header.json" else data

    with pytest.raises(oc.Error, match="Upgrade"):
        oc.load(rewritten(tmp_path / "a", tmp_path / "b", newer))


def test_damage_is_refused_or_harmless(solved, tmp_path):
    sol = solved[1]
    sol.save(tmp_path / "a")
    data, random = (tmp_path / "a").read_bytes(), np.random.default_rng(0)
    for cut in (0, 10, len(data) // 2, len(data) - 30):
        (tmp_path / "b").write_bytes(data[:cut])
        with pytest.raises(oc.Error, match="damaged"):
            oc.load(tmp_path / "b")
    for place in random.integers(len(data), size=100):
        (tmp_path / "b").write_bytes(data[:place] + bytes([data[place] ^ 0x55]) + data[place + 1 :])
        try:
            back = oc.load(tmp_path / "b")
        except oc.Error:
            continue
        assert back.cost == sol.cost and np.array_equal(back["u"], sol["u"])


@pytest.mark.parametrize("header", [{"descr": "|O", "shape": (1,)}, {"descr": "<f8", "shape": (10**12,)}])
def test_a_file_cannot_hold_objects_or_claim_a_huge_array(solved, tmp_path, header):
    solved[1].save(tmp_path / "a")
    buffer = io.BytesIO()
    np.lib.format.write_array_header_1_0(buffer, header | {"fortran_order": False})
    forged = buffer.getvalue() + pickle.dumps([1])
    with pytest.raises(oc.Error, match="not numeric, or is cut short"):
        oc.load(
            rewritten(tmp_path / "a", tmp_path / "b", lambda name, data: forged if "npy" in name else data)
        )


def test_a_compressed_archive_is_not_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "b", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("header.json", " " * 10**6)
    with pytest.raises(oc.Error, match="compressed"):
        oc.load(tmp_path / "b")


def test_an_interrupted_save_keeps_the_old_file(solved, tmp_path, monkeypatch):
    (tmp_path / "a").write_text("old")

    def interrupt(*arguments, **keywords):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        solved[1].save(tmp_path / "a")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a", "old")]
    with pytest.raises(oc.Error, match="Cannot write"):
        solved[1].to_csv(tmp_path / "missing" / "a.csv")


def test_csv_keeps_every_digit(solved, tmp_path):
    solved[1].to_csv(tmp_path / "a.csv")
    header, *rows = csv.reader((tmp_path / "a.csv").read_text().splitlines())
    assert header == ["t", "s", "v", "u"]
    assert np.array_equal(np.array(rows, dtype=float)[:, 3], solved[1]["u"])


def test_long_data_are_saved_and_have_a_sensitivity(tmp_path):
    """The best control is minus half of the price, and by the envelope theorem it is the sensitivity too."""
    prices = np.linspace(1, 2, 250)
    m = oc.Model(stages=250)
    x, u = m.state("x", initial=0), m.control("u")
    m.dynamics(x.next == x + u)
    m.minimize(oc.sum_over_time(u**2 + m.parameter("price", 2 * prices)[m.t] * u))
    sol = m.solve("casadi", parameters={"price": prices})
    assert sol.sensitivity("price") == pytest.approx(-prices / 2, abs=1e-6)
    sol.save(tmp_path / "s")
    loaded = oc.load(tmp_path / "s")
    assert loaded["price"] == pytest.approx(prices)
    assert (loaded.trace, loaded.check.improvement) == (sol.trace, sol.check.improvement)


def test_a_saved_law_of_a_normalised_problem_keeps_opening():
    """The regulator about 300 K, on ten steps: its first control is near -tanh(2) times the error."""
    sol = oc.load(FIXTURES / "version-1-normalised.ocdsl")
    assert sol.policy(300.1)[0] == pytest.approx(-0.1 * np.tanh(2), rel=0.12)
    assert sol.value(300.1) == pytest.approx(0.01 * np.tanh(2), rel=0.01)
    assert sol.trace and sol.check.improvement < 1e-6
