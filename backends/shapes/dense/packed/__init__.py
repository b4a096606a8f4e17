"""`dense` on small cores: weights as codes of 1 to 16 bits, and a few rows at a time in registers."""
