"""Solve every library model with no options, and write docs/gallery.md with its pictures."""

import importlib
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
    Image.open(path).convert("RGB").quantize(64).save(path, optimize=True)


def main():
    sections, failed = [INTRODUCTION], []
    for name in oc.models.names():
        sol = oc.models.load(name).solve()
        print(f"{name}: {sol}, {sol.stats['seconds']:.1f} s. {sol.check}", flush=True)
        failed += [name] * (not sol.success)
        draw(sol.plot("value" if sol.candidate.feedback else "trajectory"), f"model-{name}", 640)
        summary = " ".join(importlib.import_module(f"ocdsl.models.{name}").__doc__.split("\n\n")[0].split())
        sections.append(
            f"## [{name}](../models/{name}.py)\n\n{summary} Cost {sol.cost:.6g}, by `{sol.backend}`.\n\n"
            f"![The solution of {name}](images/model-{name}.png)\n"
        )
    (DOCS / "gallery.md").write_text("\n".join(sections), encoding="utf-8")
    draw(oc.compare(oc.models.load("steering")).plot(), "steering-comparison", 900)
    sys.exit(f"Failed: {failed}" if failed else 0)


if __name__ == "__main__":
    main()
