"""Solve the library's models with no options, and write docs/gallery.md with its pictures.

With names as arguments it renews only those, and "comparison" is the README's picture.
"""

import importlib
import re
import sys
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image

import ocdsl as oc

plt.switch_backend("agg")
DOCS = Path(__file__).parent
INTRODUCTION = """# The model library

`oc.models.load(name, **settings)` builds a model, and `ocdsl solve NAME` solves it. Each file gives its
source and settings. The results here come from `python docs/make_gallery.py`, which solves with no options.
"""


def draw(figure, name, width):
    path = DOCS / "images" / f"{name}.png"
    figure.savefig(path, dpi=width / figure.get_figwidth())
    plt.close(figure)
    Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def section(name):
    sol = oc.models.load(name).solve()
    print(f"{name}: {sol}, {sol.stats['seconds']:.1f} s. {sol.check}", flush=True)
    if not sol.success:
        return None
    draw(sol.plot("value" if sol.candidate.feedback else "trajectory"), f"model-{name}", 640)
    summary = " ".join(importlib.import_module(f"ocdsl.models.{name}").__doc__.split("\n\n")[0].split())
    return (
        f"{summary} Cost {sol.cost:.6g}, by `{sol.backend}`. [Source](../models/{name}.py).\n\n"
        f"![The solution of {name}](images/model-{name}.png)"
    )


def main(names):
    page = DOCS / "gallery.md"
    sections = dict(re.findall(r"^## (\w+)\n\n(.*?\.png\))$", page.read_text("utf-8"), re.M | re.S))
    renewed = {name: section(name) for name in names if name != "comparison"}
    sections |= {name: text for name, text in renewed.items() if text}
    body = [f"## {name}\n\n{sections[name]}\n" for name in oc.models.names() if name in sections]
    page.write_text("\n".join([INTRODUCTION, *body]), encoding="utf-8")
    if "comparison" in names:
        draw(oc.compare(oc.models.load("steering")).plot(), "steering-comparison", 900)
    failed = [name for name, text in renewed.items() if not text]
    sys.exit(f"Failed: {failed}" if failed else 0)


if __name__ == "__main__":
    main(sys.argv[1:] or [*oc.models.names(), "comparison"])
