#!/bin/sh
# A gem5 run from start to end: gem5_run.sh [path/to/gem5.opt]
# Without the path it stops after writing gem5-run/ and checking the kernels natively.
set -eu
mkdir -p gem5-run

# A 100x100 float matrix, pruned to half and made ternary.
python -c 'import numpy as np; np.save("gem5-run/float.npy", np.random.default_rng(0).standard_normal((100, 100)))'
csec quantize gem5-run/float.npy --density 0.5 --levels 2 --codes gem5-run/ternary.npy

csec gem5 gem5-run/ternary.npy -o gem5-run --dtype int16 --methods csr,paper-loop,loop,unrolled ${1:+--gem5 "$1"}

# The folder stands alone: this runs it again with small caches, and leaves gem5-run/small/stats.txt.
if [ $# -gt 0 ]; then "$1" --quiet --outdir=gem5-run/small gem5-run/system.py --l1 32KiB --l2 256KiB; fi
