"""The pyomo backend: the model as a Pyomo `ConcreteModel`, for IPOPT or any solver that Pyomo can call."""

from .backend import PyomoBackend

__all__ = ["PyomoBackend"]
