/* The two limits that a kernel can reach: vector arithmetic, and reading memory. */
#include <stddef.h>

#ifdef __AVX512F__
typedef float vector __attribute__((vector_size(64)));
#else
typedef float vector __attribute__((vector_size(32)));
#endif

#define SEVEN(DO) DO(0) DO(1) DO(2) DO(3) DO(4) DO(5) DO(6)
#define START(i) vector added##i = source, fused##i = source;
#define STEP(i) added##i += step, fused##i = fused##i * step + step;
#define FINISH(i) sink = added##i, sink = fused##i;

volatile vector source, sink;

/* 14 independent operations a round: additions, and multiply-adds for the ports that only take those. */
void arithmetic(long rounds) {
    vector step = source;
    SEVEN(START)
    while (rounds--) { SEVEN(STEP) }
    SEVEN(FINISH)
}

void stream(const volatile vector *memory, size_t bytes, long rounds) {
    while (rounds--)
        for (const volatile vector *at = memory; at + 4 <= memory + bytes / sizeof(vector); at += 4)
            (void)at[0], (void)at[1], (void)at[2], (void)at[3];
}
