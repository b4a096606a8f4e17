"""The flow from a matrix to a kernel or an object file, and what users get back from it."""
