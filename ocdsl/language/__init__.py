"""What a user writes: expressions, functions, costs and the model."""
