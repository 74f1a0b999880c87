"""Error estimates and mesh refinement."""
