/* A whole layer as plain C over packed weights, for a core without a multiplier.
 *
 * layer.h gives the sizes, the output stage and `words`. A word holds two's complement codes of BITS bits for
 * GROUP rows and SPAN columns, rows first. One of the methods below is defined on the command line.
 */
#include <stdint.h>

#include "layer.h"

#define SPAN (32 / BITS / GROUP)
#define LEVELS (1 << BITS)
#define UNROLLED _Pragma("GCC unroll 32")
#define BIT(word, at) ((int32_t)((word) << (31 - (at))) < 0)
/* Keeps gcc from working a value out anew at each use, which doubles the instructions of two methods. */
#define KEEP(value) __asm__("" : "+r"(value))

/* The entry for a word's code at this bit: one shift, one mask and one addition. */
static inline int32_t *entry(int32_t *entries, uint32_t word, int at) {
    char *address = (char *)entries + ((at < 2 ? word << (2 - at) : word >> (at - 2)) & (LEVELS - 1) << 2);
    KEEP(address);
    return (int32_t *)address;
}

/* The 64-bit product would cost a call of __muldi3. Adding and halving over constant bits is far shorter. */
static int8_t finish(int32_t sum, int row) {
    int32_t value = sum + bias[row], high = 0;
    UNROLLED for (int bit = 0; bit < 31; bit++)
        high = (high + (MULTIPLIER >> bit & 1 ? value : 0) + (bit == 30)) >> 1;
    value = ((high + (high >> 31) + (1 << (RIGHT_SHIFT - 1))) >> RIGHT_SHIFT) + OFFSET;
    return value < -128 ? -128 : value > 127 ? 127 : value;
}

#ifdef MULTIPLES /* Lists the multiples of a few inputs, and looks up each weight's product. */
void layer(const int8_t *x, int8_t *y) {
    int32_t sums[ROWS], multiples[SPAN * LEVELS];
    for (int row = 0; row < ROWS; row++) sums[row] = 0;
    for (int first = 0; first < COLUMNS / SPAN; first++) {
        UNROLLED for (int column = 0; column < SPAN; column++) {
            int32_t input = *x++, product = -input * (LEVELS / 2);
            UNROLLED for (int code = LEVELS / 2; code < LEVELS / 2 * 3; code++) {
                multiples[column * LEVELS + code % LEVELS] = product;
                product += input;
                KEEP(product);
            }
        }
        const uint32_t *next = words + first;
        for (int row = 0; row < ROWS; row++, next += COLUMNS / SPAN) {
            uint32_t word = *next;
            int32_t sum = sums[row];
            UNROLLED for (int column = 0; column < SPAN; column++)
                sum += entry(multiples, word, column * BITS)[column * LEVELS];
            sums[row] = sum;
        }
    }
    for (int row = 0; row < ROWS; row++) y[row] = finish(sums[row], row);
}
#else
void layer(const int8_t *x, int8_t *y) {
    const uint32_t *next = words;
    for (int first = 0; first < ROWS; first += GROUP) {
        int32_t sums[GROUP];
        UNROLLED for (int row = 0; row < GROUP; row++) sums[row] = 0;
#ifdef BUCKETS
        int32_t buckets[GROUP * LEVELS];
        UNROLLED for (int at = 0; at < GROUP * LEVELS; at++) buckets[at] = 0;
#endif
        for (const int8_t *inputs = x; inputs < x + COLUMNS; inputs += SPAN) {
            uint32_t word = *next++;
            UNROLLED for (int field = 0; field < SPAN * GROUP; field++) {
                int row = field % GROUP, at = field * BITS;
                int32_t input = inputs[field / GROUP];
#if defined MULTIPLY
                sums[row] += input * ((int32_t)(word << (32 - BITS - at)) >> (32 - BITS));
#elif defined SIGNS /* Ternary only: skips a zero, then adds or subtracts. */
                if (BIT(word, at)) {
                    if (BIT(word, at + 1)) sums[row] -= input;
                    else sums[row] += input;
                }
#elif defined PLANES /* Adds a shifted input for each bit that is set. */
                UNROLLED for (int bit = 0; bit < BITS; bit++)
                    if (BIT(word, at + bit)) sums[row] += input * (bit == BITS - 1 ? -(1 << bit) : 1 << bit);
#elif defined BUCKETS /* Adds up the inputs of each code, and weighs them once a row. */
                entry(buckets, word, at)[row * LEVELS] += input;
#endif
            }
        }
        UNROLLED for (int row = 0; row < GROUP; row++) {
#ifdef BUCKETS
            UNROLLED for (int code = 1; code < LEVELS; code++)
                sums[row] += buckets[row * LEVELS + code] * (code < LEVELS / 2 ? code : code - LEVELS);
#endif
            y[first + row] = finish(sums[row], first + row);
        }
    }
}
#endif
