"""The core's own checks of what a backend returns."""
