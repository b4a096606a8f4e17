"""Runs a program in this process, behind a CPython entry point that costs less than a numpy call."""
