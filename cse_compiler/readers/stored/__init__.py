"""Matrices in binary files."""
