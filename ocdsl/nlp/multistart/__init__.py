"""From no guess to a first solution."""
