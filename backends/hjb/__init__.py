"""Value functions and feedback laws on a grid, by a semi-Lagrangian scheme for the HJB equation."""

from .backend import HjbBackend

__all__ = ["HjbBackend"]
