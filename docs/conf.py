"""Sphinx's settings. The site's root is the repository's, so that one link works in both."""

from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert

import ocdsl

ROOT = Path(__file__).parents[1]
BLOCK = "overflow: auto hidden; padding: .6em 0"
SIDEBAR = {
    "Start": "installing tutorial scheduling mpc*",
    "Model": "language series switches tables files sympy gallery",
    "Solve": "solving verdicts choosing controller comparing coverage",
    "Backends": "backends/casadi backends/*",
    "Reference": "api benchmarks saved-format licences",
    "Develop": "architecture extending ../CONTRIBUTING",
}
"""Patterns of pages under docs/. A page that none matches is listed under "More"."""

project, author, release = "ocdsl", "the ocdsl contributors", ocdsl.__version__
copyright = author
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = [".*", "build"]
default_role = "literal"

myst_enable_extensions = ["dollarmath"]
myst_fence_as_directive = ["math"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # so that "$5 or $6" is text
myst_heading_anchors = 4
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True

html_theme, html_title = "furo", "ocdsl"
html_math_renderer = "mathml"
html_copy_source = False


def add_sidebar(app, name, source):
    if name != root_doc:
        return
    listed = set()
    for caption, patterns in (SIDEBAR | {"More": "**/*"}).items():
        found = (page for each in patterns.split() for page in sorted(ROOT.glob(f"docs/{each}.md")))
        pages = [page for page in dict.fromkeys(map(Path.resolve, found)) if page not in listed]
        listed.update(pages)
        entries = "\n".join(page.relative_to(ROOT.resolve()).with_suffix("").as_posix() for page in pages)
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n" * bool(pages)


def typeset(display):
    """A writer of MathML, which browsers draw with no script and no network."""

    def visit(writer, node):
        formula = convert(node.astext(), display=display)
        writer.body.append(f'<div style="{BLOCK}">{formula}</div>' if display == "block" else formula)
        raise nodes.SkipNode

    return visit, None


def setup(app):
    app.connect("source-read", add_sidebar)
    app.add_html_math_renderer("mathml", typeset("inline"), typeset("block"))
