"""Regular grids of states, and interpolation on them."""
