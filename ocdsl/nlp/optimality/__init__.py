"""What the core does with a finished path: test it, repair it, and look for a better one beside it."""
