/* The least that boots a Cortex-M4. On a real board, your vendor's start-up code takes its place. */
#include "board.h"

#include <stdint.h>

#define CPACR (*(volatile uint32_t *)0xE000ED88)
enum { FPU_ON = 0xF << 20, SYS_WRITE0 = 4, SYS_EXIT = 0x18, APPLICATION_EXIT = 0x20026 };

extern uint32_t data_image[], data_start[], data_end[], bss_end[], stack_top[];  /* from board.ld */
int main(void);

/* Semihosting: the breakpoint hands the request to the debugger. */
static void ask_debugger(int request, const void *argument) {
    __asm__ volatile("mov r0, %0\nmov r1, %1\nbkpt 0xab" : : "r"(request), "r"(argument) : "r0", "r1", "memory");
}

void print(const char *text) { ask_debugger(SYS_WRITE0, text); }

void reset(void) {
    CPACR |= FPU_ON;  /* net.h asks for this by defining NET_NEEDS_FPU */
    __asm__ volatile("dsb\nisb");
    for (uint32_t *word = data_start; word < bss_end; word++)
        *word = word < data_end ? data_image[word - data_start] : 0;
    main();
    ask_debugger(SYS_EXIT, (void *)APPLICATION_EXIT);
}

__attribute__((section(".vectors"), used)) static void *const vectors[] = {stack_top, reset};
