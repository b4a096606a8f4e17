/* Ends a measured region of a program in gem5, and starts the next. The first starts with the process. */
#define END_REGION() __asm__ volatile(".byte 0x0f, 0x04\n.word 0x42" : : "D"(0L), "S"(0L) : "rax", "memory")
