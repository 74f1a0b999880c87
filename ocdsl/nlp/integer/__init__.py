"""Controls from finite sets, by relaxation and rounding."""
