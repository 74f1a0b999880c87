"""The projections onto the dynamics and onto the sets, and the iterations that alternate them."""
