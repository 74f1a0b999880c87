"""The paper's method: MADS over the values at the knots, and IPOPT on the segments between them."""
