"""Graphs as SVG, PNG, DOT and GraphML."""
