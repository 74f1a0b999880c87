"""From a model to the frozen problem, and the tools that backends share."""
