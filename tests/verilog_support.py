"""Runs Verilog in Icarus, with a bench that only prints: the comparison is made here."""

import shutil
import subprocess

import pytest

needs_icarus = pytest.mark.skipif(not shutil.which("iverilog"), reason="needs Icarus Verilog")
needs_verilator = pytest.mark.skipif(not shutil.which("verilator"), reason="needs Verilator")


def icarus(*paths):
    program = paths[0].with_suffix(".vvp")
    subprocess.run(["iverilog", "-g2005", "-o", program, *paths], check=True)
    return subprocess.run(["vvp", "-n", program], check=True, capture_output=True, text=True).stdout


def lint(path):
    done = subprocess.run(["verilator", "--lint-only", "-Wall", path], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def simulate(path, code, vectors, input_bits, rows):
    """One vector goes in each clock. Returns the signed integers of each y."""
    bits, width = code.output_bits, input_bits * len(vectors[0])
    words = [sum(int(v) % 2**input_bits << at * input_bits for at, v in enumerate(x)) for x in vectors]
    steps = "\n".join(
        f'x = {width}\'h{word:x}; #1 $display("%b", y); clk = 1; #1 clk = 0;'
        for word in words + words[:1] * code.latency
    )
    bench = path.with_name("printing_bench.v")
    bench.write_text(
        f"module bench; reg clk = 0; reg [{width - 1}:0] x; wire [{rows * bits - 1}:0] y;\n"
        f"{code.name} tested({'.clk(clk), ' * bool(code.latency)}.x(x), .y(y));\n"
        f"initial begin\n{steps}\nend endmodule\n"
    )
    lines = icarus(path, bench).split()[code.latency :]
    fields = [[line[at : at + bits] for at in range(0, rows * bits, bits)][::-1] for line in lines]
    return [[int(field, 2) - (int(field[0]) << bits) for field in line] for line in fields]
