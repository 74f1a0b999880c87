"""Every code block of the manual runs, and so does every example in a docstring."""

import doctest
import importlib
import re
import shlex
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WITH_EXAMPLES = [
    file
    for file in sorted([*ROOT.glob("ocdsl/**/*.py"), *ROOT.glob("models/*.py")])
    if ">>> " in file.read_text("utf-8")
]


def name(path):
    return path.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_a_page_runs_and_its_links_lead_somewhere(page, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text("utf-8"), {"__name__": "__main__"}
    for block in re.finditer(r"^```(python|console)\n(.*?)^```", text, re.M | re.S):
        if block[1] == "python":
            if saved := re.match(r"# (\w+\.py)\n", block[2]):
                Path(saved[1]).write_text(block[2], "utf-8")
            exec(compile("\n" * text.count("\n", 0, block.start(2)) + block[2], page, "exec"), namespace)
        else:
            for command in re.findall(r"^\$ ocdsl (.*)", block[2], re.M):
                done = cli(*shlex.split(command))
                assert done.returncode == 0, done.stdout + done.stderr
    prose = re.sub(r"```.*?```|`[^`]*`", "", text, flags=re.S)
    assert [
        link for link in re.findall(r"\]\((?!http|#)([^)#]+)", prose) if not (page.parent / link).exists()
    ] == []


@pytest.mark.parametrize("file", WITH_EXAMPLES, ids=name)
def test_docstring_examples(file):
    parts = [
        part for part in file.relative_to(ROOT).with_suffix("").parts if part not in ("ocdsl", "__init__")
    ]
    results = doctest.testmod(importlib.import_module(".".join(["ocdsl", *parts])))
    assert results.attempted and not results.failed
