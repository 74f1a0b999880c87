"""Facts about a problem: its structure, convexity, monotonicity, continuity and ranges."""
