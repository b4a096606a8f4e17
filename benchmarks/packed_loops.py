"""Builds and emulates the loops of packed_loops.c on rv32ec."""

import itertools
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from cse_compiler.backends.targets import find_target
from cse_compiler.emulator import emulate_function
from cse_compiler.emulator.loader import cross_compiler

COMPILER = cross_compiler(find_target("rv32ec").core)
_SOURCE = Path(__file__).with_suffix(".c")
_ROWS_AT_A_TIME = {
    "multiply": [1],
    "signs": [1, 2, 4, 8],
    "planes": [1, 4],
    "buckets": [1, 4],
    "multiples": [1],
}


def plain_loops(matrix, bits, stage, x):
    """The name and the run of every method, at both levels of optimisation."""
    for (method, groups), level in itertools.product(_ROWS_AT_A_TIME.items(), ("-O2", "-O3")):
        for group in groups if bits == 2 or method != "signs" else ():
            program = _built(_header(matrix, bits, group, stage), level, f"-D{method.upper()}")
            run = emulate_function(program, "rv32ec", "layer", x, (len(matrix),), np.int8)
            yield f"{method}, {group} row{'s' * (group > 1)} at a time, {level}", run


def _built(header, *flags):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "layer.h").write_text(header)
        bare = ["-ffreestanding", "-nostdlib", "-mno-relax", "-e", "layer", "-I."]
        subprocess.run([*COMPILER, *bare, *flags, _SOURCE, "-lgcc", "-o", "layer"], cwd=folder, check=True)
        return Path(folder, "layer").read_bytes()


def _header(matrix, bits, group, stage):
    (rows, columns), fields = matrix.shape, 32 // bits
    codes = (matrix.astype(np.int64) % 2**bits).reshape(-1, group, columns).transpose(0, 2, 1)
    words = (codes.reshape(-1, fields) << bits * np.arange(fields)).sum(axis=1)
    numbers = {
        "ROWS": rows,
        "COLUMNS": columns,
        "BITS": bits,
        "GROUP": group,
        "MULTIPLIER": stage.multiplier[0],
        "RIGHT_SHIFT": -stage.shift[0],
        "OFFSET": stage.offset[0],
    }
    arrays = {"uint32_t words": words, "int32_t bias": stage.bias}
    return "".join(
        [f"#define {name} ({number})\n" for name, number in numbers.items()]
        + [f"static const {name}[] = {{{', '.join(map(str, array))}}};\n" for name, array in arrays.items()]
    )
