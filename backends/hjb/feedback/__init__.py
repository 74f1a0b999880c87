"""After the sweeps: the feedback law, its closed loop, and the status that follows."""
