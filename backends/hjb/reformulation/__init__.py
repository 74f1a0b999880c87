"""Rewrites of a model into one with a value function of few states, and the way back."""
