"""Meshes, schemes, and the trajectories that satisfy them."""
