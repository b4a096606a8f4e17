"""From an adder graph to a netlist: two-input adders, their signs, and their clock stages."""
