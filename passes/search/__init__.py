"""The native search loops behind the passes, compiled by numba, and the array layouts that they share."""
