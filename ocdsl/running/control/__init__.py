"""Closed loops: model predictive control, and simulation."""
