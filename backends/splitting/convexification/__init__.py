"""Successive convexification, which takes the convex solver to smooth nonlinear models."""
