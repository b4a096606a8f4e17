/* Links a compiled kernel. From the checkout:
 *
 *     csec compile examples/mnist_ternary.npz -o layer1.o --dtype uint8
 *     cc -I. examples/link_kernel.c layer1.o -o link_kernel && ./link_kernel
 */
#include <stdio.h>

#include "layer1.h"

int main(void) {
    static uint8_t image[LAYER1_COLUMNS];
    static int32_t y[LAYER1_ROWS];
    for (int line = 4; line < 24; line++) image[28 * line + 14] = 255; /* a stroke: the digit 1 */
    layer1(image, y);
    for (int row = 0; row < 8; row++) printf("%ld\n", (long)y[row]);
    return 0;
}
