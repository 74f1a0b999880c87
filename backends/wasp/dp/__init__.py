"""The dp method: constrained dynamic programming on a grid, and its first-order update."""
