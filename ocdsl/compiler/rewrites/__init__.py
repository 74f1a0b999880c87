"""Transformations from one problem to another."""
