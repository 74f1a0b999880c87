"""Users' names stay text everywhere, and the report works in a real browser with no network."""

import csv
import html
import json
import os
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import pytest

import ocdsl as oc

TITLE = "</title><script>window.hacked=1</script> $x^$"
NAMES = ['=1+1 "θ" $\\bad{$', "<img src=x onerror='window.hacked=1'>", "a</script> & <b>b</b>"]
CHROMIUM = shutil.which("chromium")
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --virtual-time-budget=20000 --window-size=1100,1600 --dump-dom"
)
PROBE = """<script>
window.addEventListener("load", async () => {
  const plot = document.getElementById("plots"), pause = () => new Promise(go => setTimeout(go, 700));
  const mouse = (target, type, x = 0, y = 0) => target.dispatchEvent(
    new MouseEvent(type, {bubbles: true, clientX: x, clientY: y, buttons: 1}));
  const curves = () => plot.querySelectorAll(".scatterlayer .trace").length;
  await pause();
  const found = {before: curves(),
    labels: [...plot.querySelectorAll("[class^=y][class$=title]")].map(e => e.textContent)};
  Plotly.Fx.hover(plot, [{curveNumber: 0, pointNumber: 3}]);
  await pause();
  found.hover = plot.querySelector(".hovertext")?.textContent;
  const area = plot.querySelector(".nsewdrag"), box = area.getBoundingClientRect();
  mouse(area, "mousedown", box.x + 40, box.y + 40);
  mouse(document, "mousemove", box.x + 150, box.y + 120);
  mouse(document, "mouseup", box.x + 150, box.y + 120);
  await pause();
  found.span = plot.layout.xaxis.range[1] - plot.layout.xaxis.range[0];
  for (const type of ["mousedown", "mouseup"]) mouse(plot.querySelector(".legendtoggle"), type);
  await pause();
  Object.assign(found, {after: curves(), hacked: !!window.hacked, title: document.title,
    fetched: performance.getEntriesByType("resource").length,
    math: [...document.querySelectorAll("math")].map(e => e.textContent).join(" ")});
  document.body.textContent = "FOUND" + JSON.stringify(found) + "END";
});
</script>"""


@pytest.fixture(scope="module")
def comparison():
    m = oc.Model(TITLE, horizon=1)
    x, v, u = m.state(NAMES[0], initial=0, final=1), m.state(NAMES[1], initial=0), m.control(NAMES[2])
    m.dynamics(x.dot == v, v.dot == u)
    m.subject_to(v <= 9, name=NAMES[1])
    m.minimize(oc.integral(u**2))
    with ThreadPoolExecutor(1) as pool:
        entries = {"casadi": {}, "pyomo": {}, "planning": {"pure": True}}
        return oc.compare(m, entries, executor=pool, steps=20, scheme="rk4")


def test_names_stay_text_in_tables_and_plots(comparison, tmp_path):
    assert all(solution.success for solution in comparison.solutions.values())
    assert NAMES[2] in comparison.refusals["planning"]
    for text in (comparison._repr_html_(), comparison.to_markdown()):
        assert "<script" not in text and "<b>b" not in text
    comparison.best.to_csv(tmp_path / "a.csv")
    header = next(csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines()))
    assert header == ["t", f"'{NAMES[0]}", *NAMES[1:]]
    for figure in (comparison.plot(), comparison.best.plot()):
        figure.savefig(tmp_path / "a.png")
        assert [axes.get_ylabel() for axes in figure.axes[:3]] == NAMES


@pytest.mark.skipif(CHROMIUM is None, reason="there is no chromium on the PATH")
def test_the_page_draws_hovers_zooms_and_toggles_offline(comparison, tmp_path):
    page = tmp_path / "page.html"
    head, _, tail = comparison.to_html().rpartition("</body>")
    page.write_text(head + PROBE + tail, encoding="utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [CHROMIUM, *FLAGS.split(), *as_root, f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout
    found = json.loads(html.unescape(re.search(r"FOUND(\{.*\})END", dom)[1]))
    assert (found["before"], found["after"]) == (8, 4)
    assert found["hover"] and found["span"] < 0.5
    assert found["title"] == TITLE and set(NAMES) <= set(found["labels"])
    assert "<img" in found["math"] and not found["hacked"] and found["fetched"] == 0
