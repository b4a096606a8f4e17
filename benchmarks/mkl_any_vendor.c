/* MKL keeps its AVX-512 paths for Intel's CPUs. Loaded first, this lets it use them on any that can. */
int mkl_serv_intel_cpu_true(void) { return 1; }
