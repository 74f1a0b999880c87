"""A table of text, and its forms for terminals, pages, Markdown and LaTeX. Users' names stay text in all."""

from __future__ import annotations

import html
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from ocdsl.trace import Part

_WORDS = ("model", "backend", "status", "mesh", "algorithm", "note")  # these columns are aligned left
_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break it would open an optional argument
    "\n": " ",
}


def number(value: float, style: str) -> str:
    return format(value, style) if math.isfinite(value) else "-"


@dataclass(frozen=True)
class Table:
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        lines = [self.headings, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        head, *body = (
            "  ".join(
                cell.ljust(width) if heading in _WORDS else cell.rjust(width)
                for heading, cell, width in zip(self.headings, line, widths, strict=True)
            ).rstrip()
            for line in lines
        )
        return "\n".join([head, "-" * len(head), *body, *self.notes])

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            styles = (' style="text-align: left"' * (heading in _WORDS) for heading in self.headings)
            parts = (f"<{tag}{s}>{html.escape(c)}</{tag}>" for s, c in zip(styles, cells, strict=True))
            return f"<tr>{''.join(parts)}</tr>"

        body = "".join(line(row, "td") for row in self.rows)
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        table = f"<table><thead>{line(self.headings, 'th')}</thead><tbody>{body}</tbody></table>"
        inner = f'<div class="wide">{table}</div>' + (notes and f'<ul class="note">{notes}</ul>')
        return f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'

    def markdown(self) -> str:
        def text(value: str) -> str:
            return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(" ".join(value.split()), quote=False))

        cells = [self.headings, ("---",) * len(self.headings), *self.rows]
        lines = [f"| {' | '.join(map(text, line))} |" for line in cells]
        return "\n".join([*lines, "", *(f"- {text(note)}" for note in self.notes)]).rstrip() + "\n"

    def latex(self) -> str:
        def text(value: str) -> str:
            return "".join(_LATEX.get(c, c) for c in value)

        head, *body = (" & ".join(map(text, line)) + r" \\" for line in (self.headings, *self.rows))
        columns = "".join("l" if heading in (*_WORDS, "ok") else "r" for heading in self.headings)
        notes = [rf"\multicolumn{{{len(columns)}}}{{l}}{{{text(note)}}} \\" for note in self.notes]
        lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", head, r"\hline", *body, r"\hline", *notes]
        return "\n".join([*lines, r"\end{tabular}", ""])


def trace_table(trace: Sequence[Part]) -> Table:
    rows = [
        (p.algorithm, number(p.seconds, ".3f"), str(p.iterations), number(p.cost, ".8g"), p.note)
        for p in trace
    ]
    return Table(("algorithm", "seconds", "iterations", "cost", "note"), rows)
