"""Rewrites of the adder graph, one to a file, and the manager that runs them. Nothing here knows LLVM."""
