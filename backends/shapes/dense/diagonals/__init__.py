"""`dense` for a matrix whose non-zeros lie on a few diagonals, as those of a depthwise convolution do."""
