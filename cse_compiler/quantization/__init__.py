"""Takes a matrix or a whole model to few values and many zeros."""
