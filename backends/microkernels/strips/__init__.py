"""What the microkernels share that run a network's layer on several pixels at once, on a small core.

They read a strip: a narrow part of the image, widened to 16 bits and interleaved for the pixels that advance
together. backends/strips.py says where everything lies, and each microkernel brings a `Method`.

A taller strip takes more RAM, and uses each weight for more pixels. Where flash has wait states, a group of
rows may first copy its weights to RAM. The output stage runs a row at a time, its constants in registers.
"""
