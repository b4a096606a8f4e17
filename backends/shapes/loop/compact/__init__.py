"""`loop` for microcontrollers: 16-bit slots, indices of a byte or two, and phases that fit the RAM."""
