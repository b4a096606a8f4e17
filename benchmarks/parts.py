"""MLPerf Tiny's networks on four real parts, against its records and CMSIS-NN: docs/small-cores.md.

Each object is linked into a program, whose sizes are held against the limits and whose cycles are modelled.
"""

import resource
import statistics
import subprocess
import tempfile
import time
import warnings
from functools import cache
from itertools import product
from pathlib import Path
from typing import NamedTuple

import cse_compiler as cc
from benchmarks import common, gains
from benchmarks.common import DATA, publish, table
from benchmarks.models import tiny
from benchmarks.models_on_cores import checked, litert, sample
from cse_compiler.backends.objects.sections import as_elf
from cse_compiler.backends.parts import PARTS
from cse_compiler.backends.targets import find_target
from cse_compiler.emulator import emulate_function
from cse_compiler.emulator.loader import cross_compiler

PAGE = "small-cores.md"
NETWORKS = "kws", "resnet", "vww", "ad01", "ternary kws", "ternary resnet"
# Quoted, in kB and millions of cycles; the page gives the methods.
CMSIS_NN_FLASH = {"kws": 54, "resnet": 102, "vww": 269, "ad01": 277}
CMSIS_NN_CYCLES = {
    "stm32f4": (11.14, 43.8, 34.6, 0.831),
    "stm32l4r5": (10.99, 46.5, 36.8, 0.915),
    "stm32g0": (50.6, 177.3, 151.6, 3.62),
    "rp2040": (41.8, 154.7, 126.4, 4.40),
}
RECORDS = {"stm32l4r5": (5.18, 19.8, 10.7, 0.486), "stm32g0": (30.4, 97.4, 90.5, 2.62)}
LIMITS = {  # kB of flash and of RAM
    "kws": (54, 26),
    "resnet": (102, 60),
    "vww": (269, 68),
    "ad01": (300, 8),
    "ternary kws": (54, 26),
    "ternary resnet": (130, 60),
}
GOALS = {  # millions of cycles
    "stm32l4r5": dict(zip(NETWORKS, (4.6, 18, 9, 0.55, 2.6, 7.5), strict=True)),
    "stm32g0": {"resnet": 80, "ternary resnet": 14},
}
MEAN_GOAL, LEAST_GOAL, MOST_SECONDS, MOST_MEGABYTES = 2, 1.25, 30, 1000
LINKER_BYTES = 16  # for the unwind index and for alignment


class Result(NamedTuple):
    flash: int
    ram: int
    cycles: int
    seconds: float  # to compile
    additions: int  # in the layers, for one sample
    gains: set


def path_of(name):
    return tiny(name.replace(" ", "-"))


def linked(code):
    with tempfile.TemporaryDirectory() as folder:
        code.save(Path(folder, "net.o"))
        compiler = cross_compiler(find_target(code.target).core)
        subprocess.run([*compiler, "-nostdlib", "-e", "net", "net.o", "-o", "net"], cwd=folder, check=True)
        return Path(folder, "net").read_bytes()


def sizes(program):
    """The bytes of flash, and of static RAM."""
    sections = [one for one in as_elf(program).iter_sections() if one["sh_flags"] & 2]
    return (
        sum(one["sh_size"] for one in sections if one["sh_type"] != "SHT_NOBITS"),
        sum(one["sh_size"] for one in sections if one["sh_flags"] & 1),
    )


@cache
def compiled(name, target, passes=None, output=None):
    """The model, its code, the linked program, and the seconds that all this took."""
    flash, ram = (1000 * most for most in LIMITS[name])
    began, model = time.perf_counter(), cc.load_model(path_of(name), output=output)
    code = cc.emit(
        model, name="net", target=target, passes=passes, max_flash=flash - LINKER_BYTES, max_ram=ram
    )
    return model, code, linked(code), time.perf_counter() - began


@cache
def measured(name, target, passes=None, output=None, made_for=None):
    model, code, program, seconds = compiled(name, made_for or target, passes, output)
    x = sample(model)
    run = emulate_function(program, target, "net", x[0], code.output_shape, code.out_dtype)
    checked(name, run.y, litert(path_of(name), x, output), 0)
    if model.step(model.output).op == "quantized-softmax" and target in GOALS and not (passes or made_for):
        measured(name, target, None, *model.inputs(model.output))  # the softmax could hide errors
    flash, static_ram = sizes(program)
    additions = sum(one.executed_adders * one.vectors for one in code.layers if one.backend == "unrolled")
    result = Result(
        flash, static_ram + run.stack_bytes, run.cycles, seconds, additions, gains.of_network(code, model)
    )
    if result.flash > 1000 * LIMITS[name][0] or result.ram > 1000 * LIMITS[name][1]:
        raise SystemExit(f"{name} on {target} is over its limits: {result}")
    return result


def quoted(figures, part, name):
    return dict(zip(CMSIS_NN_FLASH, figures.get(part, ()), strict=False)).get(name)


def millions(cycles):
    return f"{cycles / 1e6:.{3 if cycles < 1e6 else 2 if cycles < 1e7 else 1}f}"


def network_row(part, name):
    result, goal = measured(name, part.name), GOALS.get(part.name, {}).get(name)
    peers = [quoted(figures, part.name, name) for figures in (CMSIS_NN_CYCLES, RECORDS)]
    row = [f"`{part.name}`", name, gains.in_words(result.gains), round(result.flash / 1000)]
    row += [f"{result.ram / 1000:.{int(result.ram < 10_000)}f}", millions(result.cycles)]
    row += [peer and f"{peer} ({1e6 * peer / result.cycles:.2f}×)" for peer in peers]
    print(*row, flush=True)
    if goal:
        common.goal(f"{name} on {part.name} in {goal} M cycles", result.cycles <= 1e6 * goal)
    return row


def speed_over_cmsis_nn(part, name):
    result = measured(name, part.name)
    if result.flash > 1100 * CMSIS_NN_FLASH[name]:
        raise SystemExit(f"{name} on {part.name} takes over a tenth more flash than CMSIS-NN")
    return 1e6 * quoted(CMSIS_NN_CYCLES, part.name, name) / result.cycles


def network_table():
    rows = [network_row(part, name) for part, name in product(PARTS, NETWORKS)]
    speeds = [speed_over_cmsis_nn(part, name) for part, name in product(PARTS, CMSIS_NN_FLASH)]
    bare_losses = [
        measured(name, part.name, made_for=part.core).cycles / measured(name, part.name).cycles - 1
        for part, name in product(PARTS, NETWORKS)
    ]
    mean = common.geometric_mean(speeds)
    seconds = max(measured(name, part.name).seconds for part, name in product(PARTS, NETWORKS))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000
    for goal, is_met in (
        (f"{MEAN_GOAL}× CMSIS-NN in the mean", mean >= MEAN_GOAL),
        (f"never below {LEAST_GOAL}×", min(speeds) >= LEAST_GOAL),
        (f"compiling in {MOST_SECONDS} s; the longest took {seconds:.1f}", seconds <= MOST_SECONDS),
        (f"{MOST_MEGABYTES} MB; the peak, with the emulator, was {megabytes}", megabytes <= MOST_MEGABYTES),
    ):
        common.goal(goal, is_met)
    heading = [
        "part",
        "network",
        "gain from",
        "flash, kB",
        "RAM, kB",
        "M cycles",
        "CMSIS-NN (our speed)",
        "record (our speed)",
    ]
    worst, usual = max(bare_losses), statistics.mean(bare_losses)
    return (
        f"{table(heading, rows)}\n\n"
        f"Our speed is {min(speeds):.2f} to {max(speeds):.1f} times CMSIS-NN's, and {mean:.1f} times in the "
        f"geometric mean.\nCode for the part's bare core takes up to {worst:.0%} more cycles, and "
        f"{usual:.0%} more on average."
    )


def sharing_table():
    rows = []
    for target in "stm32l4r5", "stm32g0", "rv32imc":
        for name in "ternary kws", "ternary resnet":
            shared, plain = measured(name, target), measured(name, target, "none")
            savings = [
                f"{1 - getattr(shared, field) / getattr(plain, field):.0%}"
                for field in ("additions", "cycles", "flash")
            ]
            rows.append([f"`{target}`", name, millions(plain.cycles), millions(shared.cycles), *savings])
    heading = [
        "target",
        "network",
        'M cycles, `passes="none"`',
        "with searched sums",
        "additions saved",
        "cycles saved",
        "flash saved",
    ]
    return table(heading, rows)


TABLES = {"parts": network_table, "sharing": sharing_table}

if __name__ == "__main__":
    chosen = common.options(__doc__, TABLES)
    if not DATA.is_dir():
        raise SystemExit(f"{DATA} is absent; set CSEC_DATA")
    warnings.filterwarnings("ignore", module="ai_edge_litert")
    for mark in chosen.parts:
        publish(PAGE, mark, TABLES[mark](), chosen.write)
