"""Direct transcription: a problem as a sparse nonlinear program, and all that it takes to solve it."""
