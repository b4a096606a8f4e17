"""Verilog-2005 from a netlist."""
