"""The routes to IPOPT, Fatrop and Bonmin."""
