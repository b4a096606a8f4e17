"""The whole way from a graph to its netlist."""

from collections.abc import Sequence

from cse_compiler.ir.graph import Graph, plain_sums_of
from cse_compiler.ir.netlist import Netlist
from cse_compiler.ir.ranges import Interval
from cse_compiler.passes.hardware.schedule import schedule
from cse_compiler.passes.hardware.signs import absorb_signs
from cse_compiler.passes.hardware.trees import adder_trees
from cse_compiler.passes.shift_add import signed_digits


def netlist_of(
    graph: Graph, inputs: Sequence[Interval], pipeline: int = 0, fraction_bits: int = 0
) -> Netlist:
    """For y = T·x × 2**fraction_bits, which must be whole. `inputs` has a range for each column."""
    netlist = adder_trees(signed_digits(plain_sums_of(graph)), inputs, fraction_bits)
    return schedule(absorb_signs(netlist), pipeline)
