"""How a target can fetch from a small table for many rows at once. Each way is a microkernel."""
