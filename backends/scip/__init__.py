"""Mixed-integer nonlinear models and proven global optima, by SCIP's spatial branch and bound."""

from .backend import ScipBackend

__all__ = ["ScipBackend"]
