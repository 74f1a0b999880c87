"""Solutions: how they are checked, saved and shown."""
