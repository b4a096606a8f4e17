"""The adder graph: its networkx form, its array form, its text form, and the checks on them."""
