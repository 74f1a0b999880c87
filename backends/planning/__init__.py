"""Optimistic planning: a global, derivative-free search over sequences of controls."""

from .backend import PlanningBackend

__all__ = ["PlanningBackend"]
