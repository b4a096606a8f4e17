"""LUTs and flip-flops of our Verilog beside da4ml's, under one yosys script."""

import argparse
import itertools
import json
import shutil
import tempfile
from importlib import metadata, resources, util
from pathlib import Path

import numpy as np

import cse_compiler as cc
from benchmarks import common, synthesis
from benchmarks.common import DATA, geometric_mean, random_matrix

LEVELS_A_STAGE = 2
# The levels that da4ml may take beyond the fewest, as by default on its command line. Without such a limit
# it saves a few adders, but can take twice the levels and so far more flip-flops.
SPARE_LEVELS = 2
PASSES = "shift-add,best{{depth={levels},input-bits=8}}"


def matrices():
    random = np.random.default_rng(7)
    found = {
        "8-bit 16×16": random.integers(-128, 128, (16, 16)),
        "4-bit 32×32": random.integers(-8, 8, (32, 32)),
        "ternary 40×40": random_matrix(40, 40, 2 / 3, seed=7),
        "ternary 64×64": random_matrix(64, 64, 2 / 3, seed=7),
    }
    if layers := common.trained_layers():
        found["HEVC DCT 16"] = cc.load_matrix(DATA / "transforms/hevc_dct_16.csv")
        found["cifar/conv1"] = layers["cifar/conv1"]
    return {name: np.asarray(matrix, np.int64) for name, matrix in found.items()}


@synthesis.cached
def da4ml_designs(rows, spare_levels, version):
    """As JSON: its adder levels, and the text, latency and outputs of its plain and its pipelined module."""
    from da4ml.codegen.rtl.verilog import comb_logic_gen, pipeline_logic_gen
    from da4ml.trace import FixedVariableArrayInput, HWConfig, comb_trace, to_pipeline
    from da4ml.types import minimal_kif

    # With these sizes, each adder has a latency of 1.
    x = FixedVariableArrayInput(len(rows[0]), HWConfig(-1, -1, -1), {"hard_dc": spare_levels}).quantize(
        1, 7, 0
    )
    logic = comb_trace(x, x @ np.array(rows, np.float32).T, keep_dead_inputs=True)
    staged = to_pipeline(logic, LEVELS_A_STAGE, verbose=False)
    sources = resources.files("da4ml.codegen.rtl.verilog") / "source"
    library = "".join((sources / name).read_text() for name in ("shift_adder.v", "negative.v"))
    # It has a register on x, which we lack. That is taken out, so that both have one register a stage.
    piped = "\n".join(pipeline_logic_gen(staged, "k").values()).replace("stage0_inp <= model_inp;", "")
    piped = piped.replace("(stage0_inp)", "(model_inp)")

    def design(text, latency, solution):
        fields = [
            (int(sum(kif)), bool(kif[0]), 2.0 ** -kif[2]) for kif in map(minimal_kif, solution.out_qint)
        ]
        return f"{library}\n{text}\n", latency, fields

    designs = design(comb_logic_gen(logic, "k"), 0, logic), design(piped, len(staged.solutions), staged)
    return json.dumps([round(max(logic.out_latency)), *designs])


def measure(matrix, script, plain, piped):
    """The LUTs of the plain module, and the flip-flops of the pipelined one."""
    for text, latency, fields in plain, piped:
        synthesis.check(text, matrix, latency, fields)
    return synthesis.cells(plain[0], script)[0], synthesis.cells(piped[0], script)[1]


def theirs(matrix, script):
    levels, plain, piped = json.loads(da4ml_designs(matrix.tolist(), SPARE_LEVELS, metadata.version("da4ml")))
    return levels, piped[1], *measure(matrix, script, plain, piped)


def delayed(code, clocks):
    """Module k: `code` behind a delay of x, which brings it to da4ml's latency."""
    (rows, columns), chain = code.shape, [f"x{clock}" for clock in range(clocks)]
    registers = "".join(
        f"reg [{8 * columns - 1}:0] {after}; always @(posedge clk) {after} <= {before};\n"
        for before, after in itertools.pairwise(["x", *chain])
    )
    return (
        f"{code.text}module k(input clk, input [{8 * columns - 1}:0] x, "
        f"output [{rows * code.output_bits - 1}:0] y);\n"
        f"{registers}{code.name} core(clk, {['x', *chain][-1]}, y);\nendmodule\n"
    )


def ours(matrix, script, levels, latency):
    graph = cc.optimize(matrix, PASSES.format(levels=levels))
    with tempfile.TemporaryDirectory() as folder:
        plain = cc.emit(graph, Path(folder, "k.v"), name="k", dtype="int8")
        piped = cc.emit(graph, Path(folder, "k.v"), dtype="int8", pipeline=LEVELS_A_STAGE)
    if plain.levels > levels:  # a negation came on top
        return ours(matrix, script, levels - 1, latency)
    fields = [(plain.output_bits, True, 1)] * len(matrix)
    designs = (plain.text, 0, fields), (delayed(piped, latency - piped.latency), latency, fields)
    return plain.levels, latency, *measure(matrix, script, *designs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--script", choices=synthesis.SCRIPTS, default="quick", help="what yosys runs")
    parser.add_argument("--write", action="store_true", help="update the docs")
    options = parser.parse_args()
    if not (shutil.which("yosys") and shutil.which("iverilog") and util.find_spec("da4ml")):
        print("this benchmark needs yosys, Icarus Verilog and da4ml")
        return
    rows, ratios = [], []
    for name, matrix in matrices().items():
        rival = theirs(matrix, options.script)
        own = ours(matrix, options.script, *rival[:2])
        ratios.append(np.divide(own, rival))
        rows.append([name, *(f"{a:,} / {b:,}" for a, b in zip(own, rival, strict=True))])
        print(rows[-1], flush=True)
    levels, _, luts, flip_flops = np.transpose(ratios)
    yosys = " ".join(synthesis.run({}, ["yosys", "-V"]).split()[:2])
    common.goal("12% fewer LUTs, and never more", geometric_mean(luts) <= 0.88 and max(*luts, *levels) <= 1)
    common.goal("never more flip-flops", max(flip_flops) <= 1)
    text = (
        f"Ours / da4ml {metadata.version('da4ml')}, after the script `{options.script}` in {yosys}.\n\n"
        f"{common.table(['matrix', 'adder levels', 'latency', 'LUTs', 'flip-flops'], rows)}\n\n"
        f"In the geometric mean, ours have {1 - geometric_mean(luts):.0%} fewer LUTs and "
        f"{1 - geometric_mean(flip_flops):.0%} fewer flip-flops."
    )
    common.publish("hardware.md", "hardware", text, options.write)


if __name__ == "__main__":
    main()
