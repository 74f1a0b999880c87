"""Before the sweeps: the form of the model, its domain, controls, time step and penalties."""
