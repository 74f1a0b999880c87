"""Projection and splitting methods for linear-convex models."""

from .backend import SplittingBackend

__all__ = ["SplittingBackend"]
