"""Semismooth Newton methods, which settle the active set that the projections have found."""
