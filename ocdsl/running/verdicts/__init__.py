"""From a backend's claim to the status that the user sees."""
