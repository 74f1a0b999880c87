"""The primal-dual interior-point method that takes over where the active set does not settle."""
