"""The bridge to SymPy and LaTeX, and Pontryagin's conditions."""
