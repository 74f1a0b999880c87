"""Names and numbers in LaTeX. Whatever a name holds, it stays text."""

from __future__ import annotations

import math
import re
import unicodedata

import numpy as np

_GREEK = {
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda", "mu"),
    *("nu", "xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega", "Gamma", "Delta"),
    *("Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"),
}
_LETTERS = {
    unicodedata.lookup(
        f"GREEK {'CAPITAL' if name[0].isupper() else 'SMALL'} LETTER {name}".upper().replace("LAMB", "LAM")
    ): name
    for name in _GREEK
}
# Renderers disagree about escapes inside \text, so these are written as mathematics, between two texts.
_SPECIAL = {
    **{character: "\\" + character for character in "$%&#_{}"},
    "\\": r"\backslash",
    "^": r"\wedge",
    "~": r"\sim",
    "<": "<",
    ">": ">",
    "`": r"\prime",
}
_MOST_CHARACTERS = 80  # about one line
_MOST_ENTRIES = 6  # a larger array is shown by its shape


def words(text: str) -> str:
    """Any text, upright."""
    text = "".join(c if c.isprintable() else " " for c in text[:_MOST_CHARACTERS]) + "..." * (
        len(text) > _MOST_CHARACTERS
    )
    symbols = _SPECIAL | {letter: "\\" + name for letter, name in _LETTERS.items()}
    runs = re.split(f"([{re.escape(''.join(symbols))}])", text)
    return "".join(f"{{{symbols[run]}}}" if run in symbols else rf"\text{{{run}}}" for run in runs if run)


def _part(name: str) -> str:
    name = _LETTERS.get(name, name)
    if name in _GREEK:
        return "\\" + name
    return name if re.fullmatch(r"[A-Za-z]|[0-9]{1,9}", name) else words(name)


def symbol(name: str) -> tuple[str, str]:
    """The base and the subscript of a name: ``theta_max`` and ``x1`` have one, ``speed_limit`` has none."""
    match = re.fullmatch(r"([^\W\d_]+)(?:_([^\W_]+)|([0-9]+))", name)
    if match and (len(match[1]) == 1 or match[1] in _GREEK or match[3]):
        return _part(match[1]), _part(match[2] or match[3])
    return words(name) if name.isdigit() else _part(name), ""


def subscripted(base: str, *subscripts: str) -> str:
    below = ",".join(filter(None, subscripts))
    return f"{{{base}}}_{{{below}}}" if below else base


def number(value: float) -> str:
    if math.isinf(value):
        return "-" * (value < 0) + r"\infty"
    digits, _, exponent = f"{value + 0.0:.7g}".partition("e")
    if not exponent:
        return digits
    power = f"10^{{{int(exponent)}}}"
    return digits[:-1] + power if digits in ("1", "-1") else rf"{digits} \cdot {power}"


def listed(entries: list[str], more: bool = False) -> str:
    """A vector, in one line."""
    dots = r", \ldots" * more
    return rf"\left({', '.join(entries)}{dots}\right)"


def array(values: np.ndarray) -> str:
    """A number, a short vector or a small matrix in full, and a large one by its size."""
    if values.size and values.ndim < 2 and (values == values.flat[0]).all():
        return number(float(values.flat[0]))
    if values.ndim == 1:
        return listed([number(v) for v in values[:_MOST_ENTRIES].tolist()], len(values) > _MOST_ENTRIES)
    if values.ndim == 2 and max(values.shape) <= _MOST_ENTRIES:
        rows = r" \\ ".join(" & ".join(map(number, row)) for row in values.tolist())
        return rf"\begin{{bmatrix}} {rows} \end{{bmatrix}}"
    return sized(values.shape)


def sized(shape: tuple[int, ...]) -> str:
    return subscripted(r"\left[\cdots\right]", r" \times ".join(map(str, shape)))
