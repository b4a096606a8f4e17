"""What `emit` returns for a matrix in Verilog."""

from pathlib import Path

import numpy as np

from cse_compiler.backends.verilog.bench import bench_text
from cse_compiler.backends.verilog.datapath import datapath_text, input_bits_of, output_bits_of
from cse_compiler.base.files import PathLike, SideFile, write_together
from cse_compiler.ir.matrix import Matrix
from cse_compiler.ir.netlist import Netlist, estimated_luts, flip_flops, hull_of, levels_of, nodes_of

_EXTREME_ROWS, _RANDOM_VECTORS = 256, 32  # of a test bench


def is_verilog(path: PathLike | None) -> bool:
    return path is not None and Path(path).suffix.lower() == ".v"


def bench_path(path: PathLike) -> Path:
    return Path(path).with_name(f"{Path(path).stem}_tb.v")


class VerilogFiles:
    """What the modules of matrices and of networks have in common."""

    @property
    def text(self) -> str:
        raise NotImplementedError

    def test_bench(self) -> str:
        raise NotImplementedError

    def save(self, path: PathLike, test_bench: bool = False) -> None:
        """The test bench goes beside the module, as NAME_tb.v."""
        files: dict[PathLike, str] = {path: self.text}
        if test_bench:
            files[bench_path(path)] = SideFile.stamped(self.test_bench())
        write_together(files)


class VerilogCode(VerilogFiles):
    """A module for y = T·x. The integer on the port is y × 2**fraction_bits."""

    def __init__(self, name: str, netlist: Netlist, codes: Matrix, fraction_bits: int, passes: str) -> None:
        """`codes` is T × 2**fraction_bits."""
        self.name, self.nx, self.fraction_bits, self.passes = name, netlist, fraction_bits, passes
        self._codes = codes
        self.shape: tuple[int, int] = netlist.graph["shape"]
        self.latency: int = netlist.graph["latency"]
        self.input_bits, self.output_bits = input_bits_of(netlist), output_bits_of(netlist)
        self.adders, self.levels = len(nodes_of(netlist, "add")), levels_of(netlist)
        self.estimated_luts, self.flip_flops = estimated_luts(netlist), flip_flops(netlist)

    @property
    def text(self) -> str:
        (rows, columns), x = self.shape, hull_of(self.nx, "input")
        timing = "It is combinational."
        if self.latency:
            timing = f"It takes one x a clock; y follows {self.latency} rising edges later, from registers."
        return f"""\
// y = T x for a constant {rows} x {columns} matrix, in {self.adders} adders on {self.levels} levels.
// Made by cse-compiler. {timing}
// x: {columns} elements of {self.input_bits} bits, {"two's complement" if x.low < 0 else "unsigned"}. \
Each must lie in {x.low}..{x.high}, or y is wrong.
// y: {rows} elements of {self.output_bits} bits, two's complement, \
with {self.fraction_bits} bits after the binary point.
// Element 0 is in the lowest bits.
// verilator lint_off DECLFILENAME
{datapath_text(self.nx, self.name)}"""

    def test_bench(self) -> str:
        """It drives rows to both extremes and adds random vectors. The answers come from T, not the graph."""
        (rows, columns), (low, high) = self.shape, hull_of(self.nx, "input")
        random, csr = np.random.default_rng(0), self._codes.csr
        positive = csr[random.permutation(rows)[:_EXTREME_ROWS]].toarray() > 0
        noise = random.integers(low, high, (_RANDOM_VECTORS, columns), endpoint=True)
        x = np.vstack([np.where(positive, high, low), np.where(positive, low, high), noise]).astype(object)
        ends = zip(csr.indptr[:-1], csr.indptr[1:], strict=True)
        y = np.array([x[:, csr.indices[a:b]] @ csr.data[a:b].astype(object) for a, b in ends], object)
        return bench_text(
            self.name, x.tolist(), y.T.tolist(), self.input_bits, self.output_bits, self.latency
        )

    def __repr__(self) -> str:
        return f"<VerilogCode {self.name}: {self.adders} adders, latency {self.latency}>"
