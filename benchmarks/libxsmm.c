/* Debian ships LIBXSMM as a static library; this makes it loadable. */
#include <libxsmm.h>

void *create_s(int rows, int columns, int batch, int streaming, const float *matrix) {
    libxsmm_init();
    return libxsmm_sfsspmdm_create(rows, batch, columns, columns, batch, batch, 1, 0, streaming, matrix);
}

void *create_d(int rows, int columns, int batch, int streaming, const double *matrix) {
    libxsmm_init();
    return libxsmm_dfsspmdm_create(rows, batch, columns, columns, batch, batch, 1, 0, streaming, matrix);
}
