"""Measures kernels in the gem5 simulator: the files that a run needs, the run, and its statistics."""
