"""The Bellman operator, its minimisers, and the iterations that apply it."""
