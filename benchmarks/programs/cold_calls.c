/* Regions: the start of a static C program, and then the first call of each method. */
#include <stdio.h>

#include "experiment.h"
#include "region.h"

enum { METHODS = sizeof methods / sizeof *methods };
static output_t y[METHODS][ROWS];

int main(void) {
    END_REGION();
    for (int i = 0; i < METHODS; i++) {
        methods[i].kernel(x, y[i]);
        END_REGION();
    }
    puts("ok start");
    for (int i = 0; i < METHODS; i++) {
        int wrong = 0;
        for (int row = 0; row < ROWS; row++) wrong |= y[i][row] < least[row] || y[i][row] > most[row];
        printf("%s %s\n", wrong ? "WRONG" : "ok", methods[i].name);
    }
}
