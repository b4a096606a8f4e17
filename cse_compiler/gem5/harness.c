/* Runs each method twice, once to warm the caches and once measured, and checks y.
 * It needs no libc. With -DNATIVE it leaves out gem5's own instructions and runs on a real x86-64. */
#include "experiment.h"

enum { RESET_STATS = 0x40, DUMP_AND_RESET_STATS = 0x42, SYS_WRITE = 1, SYS_EXIT = 60 };

#ifdef NATIVE
#define GEM5(operation) ((void)0)
#else
#define GEM5(operation) \
    __asm__ volatile(".byte 0x0f, 0x04\n.word %c0" : : "i"(operation), "D"(0L), "S"(0L) : "rax", "memory")
#endif

static void system_call(long number, long first, long second, long third) {
    __asm__ volatile("syscall" : "+a"(number) : "D"(first), "S"(second), "d"(third) : "rcx", "r11", "memory");
}

static void print(const char *text) {
    for (; *text; text++) system_call(SYS_WRITE, 1, (long)text, 1);
}

static output_t y[ROWS];

static int run(const struct method *method) {
    int outside = 0;
    method->kernel(x, y);
    for (int row = 0; row < ROWS; row++) ((volatile output_t *)y)[row] = (output_t)JUNK;
    GEM5(RESET_STATS);
    method->kernel(x, y);
    GEM5(DUMP_AND_RESET_STATS);
    for (int row = 0; row < ROWS; row++) outside += !(y[row] >= least[row] && y[row] <= most[row]);
    int wrong = outside > OUTLIERS;
    print(wrong ? "WRONG " : "ok ");
    print(method->name);
    print("\n");
    return wrong;
}

__attribute__((force_align_arg_pointer)) void _start(void) {
    int wrong = 0;
    for (unsigned i = 0; i < sizeof methods / sizeof *methods; i++) wrong |= run(&methods[i]);
    system_call(SYS_EXIT, wrong, 0, 0);
}
