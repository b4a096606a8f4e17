/* y = T x for a constant 5 x 6 matrix.
 * Made by cse-compiler: backend unrolled, target x86-64. */
#ifndef CSEC_k_H
#define CSEC_k_H

#include <stddef.h>
#include <stdint.h>

#define K_ROWS 5
#define K_COLUMNS 6
#define K_SCRATCH_BYTES 271

#ifdef __cplusplus
extern "C" {
#endif

/* Reads x[6] and overwrites y[5]; they must not overlap.
 * Its scratch is on the stack. */
void k(const float *x, float *y);

/* Always re-entrant. scratch is K_SCRATCH_BYTES bytes, with any alignment and content. */
void k_r(const float *x, float *y, void *scratch);

/* The same for x[6][batch] and y[5][batch]. */
void k_batch(const float *x, float *y, size_t batch, void *scratch);

#ifdef __cplusplus
}
#endif

#endif
