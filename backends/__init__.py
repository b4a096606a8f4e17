"""From an adder graph to machine code: the code shapes, the targets, the JIT, object files and gem5."""
