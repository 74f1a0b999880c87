"""From a model to the numbers of its stages."""
