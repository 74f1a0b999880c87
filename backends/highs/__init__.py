"""Linear and mixed-integer linear models, solved exactly by HiGHS."""

from .backend import HighsBackend

__all__ = ["HighsBackend"]
