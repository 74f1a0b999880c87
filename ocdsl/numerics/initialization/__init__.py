"""What is known before a solve: guesses, starts, sizes and reachable states."""
