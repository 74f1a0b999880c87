"""Discontinuous costs, by mesh adaptive direct search over a few states and IPOPT between them."""

from .backend import NomadBackend

__all__ = ["NomadBackend"]
