/* Firmware, in C or C++, that does only what net.h asks for. It prints y and the stack used, in hex. */
#include "net.h"
#include "x.h"

#define CCR (*(volatile uint32_t *)0xE000ED14)
#define CPACR (*(volatile uint32_t *)0xE000ED88)
enum { UNALIGN_TRP = 8, SYS_WRITE0 = 4, SYS_EXIT = 0x18, APPLICATION_EXIT = 0x20026, PAINT = 0xA5 };

#ifdef __cplusplus
extern "C" {
#endif

extern unsigned char ram_end[], stack_top[];
static Y_TYPE y[Y_LENGTH];

static void semihost(int operation, const void *argument) {
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(const void *bytes, size_t count) {
    for (const unsigned char *at = (const unsigned char *)bytes; count--; at++) {
        char text[3] = {"0123456789abcdef"[*at >> 4], "0123456789abcdef"[*at & 15], 0};
        semihost(SYS_WRITE0, text);
    }
    semihost(SYS_WRITE0, "\n");
}

static void fault(void) {
    semihost(SYS_WRITE0, "HardFault\n");
    semihost(SYS_EXIT, (void *)APPLICATION_EXIT);
}

void reset(void) {
#if defined NET_NEEDS_FPU && !defined IGNORES_NEEDS
    CPACR = CPACR | 0xF << 20;
#endif
#if !defined NET_NEEDS_UNALIGNED_ACCESS || defined IGNORES_NEEDS
    CCR = CCR | UNALIGN_TRP;
#endif
    __asm__ volatile("dsb\nisb");

    volatile unsigned char *sp, *at;
    __asm__ volatile("mov %0, sp" : "=r"(sp));
    for (at = ram_end; at < sp; at++) *at = PAINT;
    net(x + 1, y); /* x is aligned only to its type */
    for (at = ram_end; *at == PAINT; at++) {}
    uint32_t stack_bytes = (uint32_t)(sp - at);

    print(y, sizeof y);
    print(&stack_bytes, sizeof stack_bytes);
    semihost(SYS_EXIT, (void *)APPLICATION_EXIT);
}

__attribute__((section(".vectors"), used))
static void (*const vectors[])(void) = {(void (*)(void))stack_top, reset, fault, fault};

#ifdef __cplusplus
}
#endif
