"""The MLPerf Tiny networks as C99, built by gcc -O2 and run on an emulated Cortex-M4, against CMSIS-NN."""

import subprocess
import tempfile
import warnings
from pathlib import Path

import cse_compiler as cc
from benchmarks import common
from benchmarks.common import DATA, publish, table
from benchmarks.models_on_cores import checked, litert, sample
from benchmarks.parts import CMSIS_NN_CYCLES, CMSIS_NN_FLASH, PAGE, millions, path_of, quoted, sizes
from cse_compiler.backends.targets import find_target
from cse_compiler.emulator import emulate_function
from cse_compiler.emulator.loader import cross_compiler

CYCLES = {"cortex-m4": (10.03, 41.4, 32.0, 0.738), "stm32l4r5": CMSIS_NN_CYCLES["stm32l4r5"]}
GOAL = 1.3  # times CMSIS-NN's cycles, for kws and resnet


def built(model):
    with tempfile.TemporaryDirectory() as folder:
        code = cc.emit(model, Path(folder, "net.c"), name="net")
        compiler = [*cross_compiler(find_target("cortex-m4").core), "-std=c99", "-O2", "-ffreestanding"]
        subprocess.run([*compiler, "-nostdlib", "-e", "net", "net.c", "-o", "net"], cwd=folder, check=True)
        return code, Path(folder, "net").read_bytes()


def runs(name, output=None):
    """The program, and its checked run on each target."""
    model = cc.load_model(path_of(name), output)
    (code, program), x = built(model), sample(model)
    results = [
        emulate_function(program, one, "net", x[0], code.output_shape, code.out_dtype) for one in CYCLES
    ]
    for run in results:
        checked(name, run.y, litert(path_of(name), x, output), 0)
    if model.step(model.output).op == "quantized-softmax":  # it could hide errors
        runs(name, *model.inputs(model.output))
    return program, results


def row(name):
    program, results = runs(name)
    flash, ram = sizes(program)
    cells = [name, f"{flash:,}; {ram + results[0].stack_bytes:,}"]
    for target, run in zip(CYCLES, results, strict=True):
        ratio = run.cycles / (1e6 * quoted(CYCLES, target, name))
        cells.append(f"{millions(run.cycles)} ({1 / ratio:.2f}×)")
        if name in ("kws", "resnet"):
            common.goal(f"{name} on {target}: {ratio:.2f} of CMSIS-NN's cycles for {GOAL}", ratio <= GOAL)
    return cells


if __name__ == "__main__":
    chosen = common.options(__doc__, ["networks-as-c"])
    if not DATA.is_dir():
        raise SystemExit(f"{DATA} is absent; set CSEC_DATA")
    warnings.filterwarnings("ignore", module="ai_edge_litert")
    heading = ["network", "flash; RAM", *(f"M cycles on `{target}` (our speed)" for target in CYCLES)]
    publish(PAGE, "networks-as-c", table(heading, [*map(row, CMSIS_NN_FLASH)]), chosen.write)
