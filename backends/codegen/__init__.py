"""A thin layer over llvmlite, so that a backend reads like the loop that it emits."""
