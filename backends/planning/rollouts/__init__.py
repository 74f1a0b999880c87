"""From a sequence of controls to its cost and violation, in native code."""
