"""A problem on a mesh as one algebraic program, which branch and bound can solve to a proven optimum.

`transcription` evaluates the model's expressions on all stages at once, as affine functions of the program's
columns. Each operation that is not affine gets a column of its own, with a definition. `lowering` then turns
the definitions into linear rows, binaries and elementary nonlinear equations, and `driver` runs a solver.
"""
