"""A kernel as portable C99."""
