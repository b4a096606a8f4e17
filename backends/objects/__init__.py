"""Relocatable objects and their C headers."""
