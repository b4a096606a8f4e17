"""`dense` for integers on vector targets: lanes run across rows, and a few vectors share each weight."""
