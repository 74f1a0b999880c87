"""What the paper does not have: local methods that finish the tree's plans."""
