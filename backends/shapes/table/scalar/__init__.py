"""`table` for cores without vectors: big tables in memory that hold every sum of a few columns."""
