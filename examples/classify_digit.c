/* Links a whole network, and classifies each 28x28 digit on its input. From the checkout:
 *
 *     python examples/classifier.py
 *     cc -I. examples/classify_digit.c classifier.o -o classify_digit
 *     head -c 784 digits.bin | ./classify_digit
 */
#include <stdio.h>

#include "classifier.h"

enum { SIDE = 28, CLASSES = 10 };

static int classify(const uint8_t *image) {
    int16_t scores[CLASSES];
    classifier(image, scores);
    int best = 0;
    for (int digit = 1; digit < CLASSES; digit++)
        if (scores[digit] > scores[best]) best = digit;
    return best;
}

static void draw(const uint8_t *image) {
    for (int row = 0; row < SIDE; row += 2) { /* a character is twice as tall as it is wide */
        for (int column = 0; column < SIDE; column++) putchar(" .+#"[image[row * SIDE + column] / 64]);
        putchar('\n');
    }
}

int main(void) {
    uint8_t image[SIDE * SIDE];
    while (fread(image, sizeof image, 1, stdin) == 1) {
        draw(image);
        printf("This is a %d.\n", classify(image));
    }
    return 0;
}
