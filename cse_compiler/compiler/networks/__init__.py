"""`compile` and `emit` for a whole model."""
