"""The passes that turn a graph of shifts and adds into a netlist, and the proof of the result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from cse_compiler.base.errors import CompileError, option
from cse_compiler.ir.graph import Graph, plain_sums_of
from cse_compiler.ir.matrix import Matrix
from cse_compiler.ir.netlist import Netlist, as_sum_list, netlist_text
from cse_compiler.ir.ranges import Interval
from cse_compiler.passes.hardware.checking import first_flaw
from cse_compiler.passes.hardware.schedule import schedule
from cse_compiler.passes.hardware.signs import absorb_signs
from cse_compiler.passes.hardware.trees import adder_trees
from cse_compiler.passes.manager import Manager, Watch


@dataclass(frozen=True)
class NetlistPass:
    name: str
    rewrite: Callable[[Graph | Netlist], Netlist]  # the first pass gets a Graph, and the others a Netlist
    leaves_minus: bool = False  # on outputs

    def run(self, graph: Graph | Netlist, seed: int) -> Netlist:
        return self.rewrite(graph)

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True, kw_only=True)
class NetlistManager(Manager[Netlist]):
    codes: Matrix  # what the netlist must compute
    shift: int  # by which that differs from the original graph's matrix

    def _text(self, graph: Netlist) -> str:
        return netlist_text(graph)

    def _for_callback(self, graph: Netlist) -> Graph:
        """Callbacks use the methods of a Graph on whatever they get for a matrix."""
        return Graph(as_sum_list(graph, plain_sums_of(self.original), self.shift))

    def _is_unchanged(self, step: NetlistPass, result: Netlist) -> bool:
        return False

    def _verify(self, step: NetlistPass, graph: Netlist) -> None:
        if flaw := first_flaw(graph, self.codes, step.leaves_minus):
            raise CompileError(f"pass {step} broke the netlist: {flaw}")


def netlist_of(
    graph: Graph, codes: Matrix, shift: int, inputs: Sequence[Interval], pipeline: int, watch: Watch
) -> Netlist:
    """`codes` is the graph's matrix × 2**shift, in integers. `inputs` has a range for each column."""
    steps = (
        NetlistPass("adder-trees", partial(adder_trees, inputs=inputs, shift=shift), leaves_minus=True),
        NetlistPass("absorb-signs", absorb_signs),
        NetlistPass("schedule", partial(schedule, pipeline=pipeline)),
    )
    sums = Graph(plain_sums_of(graph))  # a copy of the networkx form could have its terms in another order
    netlist = NetlistManager(sums, sums, 0, watch, codes=codes, shift=shift).run_each(steps).graph
    if flaw := first_flaw(netlist, codes):
        raise CompileError(f"the netlist is wrong: {flaw}; {option('verify', True)} names the pass at fault")
    return netlist
