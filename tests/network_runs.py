"""Runs a model on batches in each way that we compile one. With state, a batch is steps in time."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest
from support import run

import cse_compiler as cc
from cse_compiler.model.calls import as_several, one_or_several

STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


def in_numpy(model, *inputs):
    return model.evaluate(*inputs)


def in_the_jit(model, *inputs):
    return cc.compile(model)(*inputs)


def on_a_cortex_m4(model, *inputs, target="cortex-m4"):
    pytest.importorskip("unicorn")
    from cse_compiler.emulator import emulate

    code, state, results = cc.emit(model, target=target), b"", []
    for sample in zip(*inputs, strict=True):
        done = emulate(code, [*map(np.asarray, sample)], strict=True, offset=1, state=state)
        state = done.state
        results.append(as_several(done.y))
    return one_or_several([*map(np.stack, zip(*results, strict=True))])


def as_c(model, *inputs, compiler=("gcc", *SANITIZERS), path="net.c", **options):
    """Each tensor is a block of its own on the heap, so that the sanitizer sees an access outside it."""
    if not shutil.which(compiler[0]):
        pytest.skip(f"{compiler[0]} not installed")
    with tempfile.TemporaryDirectory() as folder:
        code = cc.emit(model, Path(folder, path), name="net", **options)
        Path(folder, "main.c").write_text(_main(code))
        run(*compiler, *STRICT, "main.c", path, "-o", "main", cwd=folder)
        given = b"".join(one.tobytes() for sample in zip(*inputs, strict=True) for one in sample)
        printed = subprocess.check_output(
            [Path(folder, "main")], input=given, env={"ASAN_OPTIONS": "detect_leaks=0"}
        )
    return outputs_in(printed, code)


def outputs_in(printed, code):
    """`printed` has the bytes of all outputs of one sample, and then those of the next."""
    record = np.dtype([("", dtype, shape) for shape, dtype in code.outputs.values()])
    return one_or_several([np.frombuffer(printed, record)[name] for name in record.names])


def _main(code):
    sizes, count = [kind.nbytes for kind in (*code.inputs.values(), *code.outputs.values())], len(code.inputs)
    arguments = [f"tensors[{at}]" for at in range(len(sizes))] + ["&state"] * bool(code.state_bytes)
    return f"""#include <stdio.h>
#include <stdlib.h>
#include "net.h"
int main(void) {{
    size_t sizes[] = {{{", ".join(map(str, sizes))}}};
    void *tensors[{len(sizes)}];
    char *scratch = malloc(NET_SCRATCH_BYTES + 1);
    {"net_state state; net_reset_r(&state);" * bool(code.state_bytes)}
    for (int at = 0; at < {len(sizes)}; at++) tensors[at] = malloc(sizes[at]);
    for (;;) {{
        for (int at = 0; at < {count}; at++) if (!fread(tensors[at], sizes[at], 1, stdin)) return 0;
        net_r({", ".join(arguments)}, scratch + 1);
        for (int at = {count}; at < {len(sizes)}; at++) fwrite(tensors[at], sizes[at], 1, stdout);
    }}
}}
"""


COMPILED = [in_the_jit, on_a_cortex_m4, as_c]
each_compiled_way = pytest.mark.parametrize("way", COMPILED, ids=lambda way: way.__name__)
each_way = pytest.mark.parametrize("way", [in_numpy, *COMPILED], ids=lambda way: way.__name__)
