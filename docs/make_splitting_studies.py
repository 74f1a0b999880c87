"""Run the code of backends/splitting-studies.md, which writes its picture into the images folder."""

import contextlib
import re
from pathlib import Path

import matplotlib

matplotlib.use("agg")
DOCS = Path(__file__).resolve().parent

if __name__ == "__main__":
    page = (DOCS / "backends" / "splitting-studies.md").read_text("utf-8")
    with contextlib.chdir(DOCS / "images"):
        exec("\n".join(re.findall(r"^```python\n(.*?)^```", page, re.M | re.S)), {})
