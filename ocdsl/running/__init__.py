"""Running backends: one solve, a plan, a comparison, a sweep or a closed loop."""
