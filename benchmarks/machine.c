/* The two limits that a kernel can reach: vector arithmetic, and reading memory. */
#include <stddef.h>

#ifdef __AVX512F__
typedef float vector __attribute__((vector_size(64)));
#else
typedef float vector __attribute__((vector_size(32)));
#endif

#define EACH(count) _Pragma("GCC unroll 8") for (int i = 0; i < count; i++)

volatile vector source, sink;

/* 14 independent operations a round: additions, and multiply-adds for the ports that only take those. */
void arithmetic(long rounds) {
    vector step = source, added[6], fused[8];
    EACH(6) added[i] = source;
    EACH(8) fused[i] = source;
    while (rounds--) {
        EACH(6) added[i] += step;
        EACH(8) fused[i] = fused[i] * step + step;
    }
    EACH(6) sink = added[i];
    EACH(8) sink = fused[i];
}

void stream(const volatile vector *memory, size_t bytes, long rounds) {
    while (rounds--)
        for (size_t at = 0; at + 4 <= bytes / sizeof(vector); at += 4) EACH(4) (void)memory[at + i];
}
