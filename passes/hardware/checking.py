"""Proves that a netlist computes T, from the exact linear form in x of every wire."""

from cse_compiler.ir.matrix import Matrix
from cse_compiler.ir.netlist import LinearForm, Netlist, linear_form_of, nodes_of, stage_bounds, wire_names
from cse_compiler.ir.ranges import form_range


def first_flaw(netlist: Netlist, codes: Matrix, may_negate_outputs: bool = False) -> str | None:
    inputs = [netlist.nodes[node]["range"] for node in nodes_of(netlist, "input")]
    forms: dict[int, LinearForm] = {}
    for node, held in netlist.nodes(data=True):
        if flaw := _wiring_flaw(netlist, node, may_negate_outputs):
            return f"{wire_names(netlist)[node]} {flaw}"
        forms[node] = {held["index"]: 1} if held["op"] == "input" else linear_form_of(held["operands"], forms)
        if held["range"] != form_range(forms[node], inputs):
            return f"{wire_names(netlist)[node]} has the wrong range"
    csr = codes.csr
    for row, node in zip(range(csr.shape[0]), nodes_of(netlist, "output"), strict=True):
        error, terms = forms[node], slice(*csr.indptr[row : row + 2])
        for column, weight in zip(csr.indices[terms].tolist(), csr.data[terms].tolist(), strict=True):
            error[column] = error.get(column, 0) - weight
        # The error must be 0 for every x. Its form need not be, since wires that are always 0 are left out.
        if form_range(error, inputs) != (0, 0) or netlist.nodes[node]["index"] != row:
            return f"y{row} is not row {row} of T times x"
    return None


def _wiring_flaw(netlist: Netlist, node: int, may_negate_outputs: bool) -> str | None:
    """What the Verilog writer takes for granted."""
    held, latency = netlist.nodes[node], netlist.graph["latency"]
    op, operands = held["op"], held["operands"]
    if {one.node for one in operands} != set(netlist.pred[node]):
        return "has edges that are not its operands"
    if op == "add" and (operands[0].shift or [one.sign for one in operands] == [-1, -1]):
        return "shifts its first operand, or subtracts both"
    if op == "output" and not may_negate_outputs and any(one.sign < 0 for one in operands):
        return "has a minus, but no adder for it"
    first, last = stage_bounds(op, latency)
    if not max([first, *(netlist.nodes[one.node]["stage"] for one in operands)]) <= held["stage"] <= last:
        return "is in the wrong stage"
    return None
