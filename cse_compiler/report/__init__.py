"""Pictures and reports of a graph."""
