"""Warm-started perturbed dynamic programming: update a solution when the problem moves."""

from .backend import WaspBackend

__all__ = ["WaspBackend"]
