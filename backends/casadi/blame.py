"""After a failed solve: what is at fault, in the user's names."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ocdsl.compiler.problem import Array

from .nlp import Scaled

if TYPE_CHECKING:
    from .transcription import Transcription


def blame(nlp: Transcription, scaled: Scaled, z: Array, p: Array, lower: Array, upper: Array) -> str:
    return ""
