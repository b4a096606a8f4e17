"""Code for a whole model: a routine for each step, and one function that calls them in turn."""
