"""Backends that are there to be measured against."""
