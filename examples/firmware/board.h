/* Writes to the debugger's console, which here is qemu's. */
void print(const char *text);
