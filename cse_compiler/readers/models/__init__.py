"""Model files, which hold the weights of many layers."""
