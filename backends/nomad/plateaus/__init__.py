"""What the paper does not have: one smooth NLP for each plateau, and a walk from plateau to plateau."""
