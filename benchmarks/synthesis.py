"""Simulates and synthesises Verilog, whoever wrote it."""

import functools
import hashlib
import os
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

SCRIPTS = {
    # The steps of synth_xilinx that adders and registers need, on one flat design so that each runs once.
    "quick": "read_verilog -lib +/xilinx/cells_sim.v; hierarchy -top k; proc; opt_expr -fine; opt_clean; "
    "wreduce; alumacc; flatten; opt_expr -fine; opt_clean -purge; "
    "techmap -D LUT_SIZE=6 -map +/techmap.v -map +/xilinx/arith_map.v; opt_expr -fine; opt_dff; opt_merge; "
    "opt_clean -purge; abc -luts 2:2,3,6:5; opt_clean",
    # -nosrl keeps delay chains in flip-flops, where they are counted.
    "whole": "synth_xilinx -noiopad -nodsp -nosrl -top k",
}


def run(files, *commands):
    """What the last command prints, in a folder that holds these files."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        for command in commands:
            printed = subprocess.run(command, cwd=folder, check=True, capture_output=True, text=True).stdout
    return printed


def cached(work):
    """With CSEC_CACHE set to a folder, the same arguments are worked on once."""

    @functools.wraps(work)
    def recall(*arguments):
        if "CSEC_CACHE" not in os.environ:
            return work(*arguments)
        key = hashlib.sha256(repr((work.__name__, arguments)).encode()).hexdigest()
        if not (path := Path(os.environ["CSEC_CACHE"], key)).exists():
            path.write_text(work(*arguments))
        return path.read_text()

    return recall


@cached
def statistics(text, script):
    return run({"k.v": text}, ["yosys", "-q", "-p", f"{script}; tee -o cells stat", "k.v"], ["cat", "cells"])


def cells(text, script):
    """The LUTs and flip-flops of module k. An inverter takes a LUT."""
    totals = statistics(text, SCRIPTS[script]).split("===")[-1]
    return tuple(
        sum(map(int, re.findall(rf"^\s+(?:{kind})\s+(\d+)$", totals, re.MULTILINE)))
        for kind in (r"\$lut|LUT\d|INV", r"\$_\w*DFF\w+|FD\w+")
    )


@cached
def simulation(text):
    return run({"k.v": text}, ["iverilog", "-o", "k", "k.v"], ["vvp", "-n", "k"])


def check(text, matrix, latency, fields):
    """Exit unless k(clk, x, y) gives T·x for int8 x. `fields` has each output's bits, signedness and step."""
    random = np.random.default_rng(0)
    positive = matrix[random.permutation(len(matrix))[:6]] > 0
    x = np.vstack([255 * positive - 128, 127 - 255 * positive, random.integers(-128, 128, positive.shape)])
    width, y_width = 8 * matrix.shape[1], sum(bits for bits, *_ in fields)
    steps = "".join(
        f"x = {width}'h{vector[::-1].astype(np.int8).tobytes().hex()};"
        ' #1 $display("%h", y); clk = 1; #1 clk = 0;\n'
        for vector in [*x, *x[:latency]]
    )
    bench = (
        f"module bench; reg clk = 0; reg [{width - 1}:0] x; wire [{y_width - 1}:0] y;\n"
        f"k tested({'clk, ' * bool(latency)}x, y);\ninitial begin\n{steps}end endmodule\n"
    )
    for line, wanted in zip(simulation(text + bench).split()[latency:], x @ matrix.T, strict=True):
        word = int(line, 16)
        for (bits, signed, step), value in zip(fields, wanted, strict=True):
            word, field = divmod(word, 1 << bits)
            if (field - (field >> bits - 1 << bits if signed else 0)) * step != value:
                raise SystemExit("a module does not compute its matrix")
