"""Rewrites of the model graph, one to a file."""
