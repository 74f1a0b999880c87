"""The numerical building blocks that the backends share."""
