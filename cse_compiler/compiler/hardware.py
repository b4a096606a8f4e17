"""Takes a matrix through the pipeline, with the passes that Verilog needs in place of a microkernel's.

lower, with T scaled to whole numbers
the user's passes, whose searches weigh adders by width
flatten         if they leave a factor that is not fixed-point
shift-add       if they leave a multiply
the proof that the graph computes T
adder-trees, absorb-signs and schedule, which make a netlist
the proof that the netlist computes T
"""

import numpy as np

from cse_compiler.backends.verilog.code import VerilogCode
from cse_compiler.backends.verilog.names import check_module_name
from cse_compiler.base.errors import CompileError, advice, option, whole_number
from cse_compiler.compiler.lowering import term_by_term
from cse_compiler.compiler.number_rules import checked_input_range, named_type
from cse_compiler.compiler.options import Options
from cse_compiler.compiler.pipeline import prove
from cse_compiler.ir import fixed_point
from cse_compiler.ir.graph import Graph, lower, plain_sums_of
from cse_compiler.ir.matrix import Matrix
from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.stats import count_multiplies
from cse_compiler.passes.hardware.pipeline import netlist_of
from cse_compiler.passes.manager import PassManager, check_extent
from cse_compiler.passes.pipeline import parse_pipeline
from cse_compiler.passes.refine import weighing_widths

DEFAULT_PASSES = "shift-add,best"
_INPUT_TYPES = ("int8", "uint8", "int16", "uint16", "int32", "uint32")


def verilog_code(
    source: object, options: Options, name: str, pipeline: int, inputs: list[Interval] | None = None
) -> VerilogCode:
    """`source` is a matrix or a Graph. `inputs` gives each column a range of its own."""
    check_module_name(name)
    pipeline, x = whole_number(option("pipeline").rstrip("="), pipeline, 0), _input_range(options)
    graph, ran, codes, fraction_bits = _shifts_and_adds(source, options, x.bits)
    shift = fraction_bits if isinstance(source, Graph) else 0  # a matrix was scaled before it was lowered
    netlist = netlist_of(graph, codes, shift, inputs or [x] * codes.csr.shape[1], pipeline, options.watch)
    return VerilogCode(name, netlist, codes, fraction_bits, ran)


def _shifts_and_adds(source: object, options: Options, input_bits: int) -> tuple[Graph, str, Matrix, int]:
    """A proved graph without multiplies, the passes that made it, and what `_codes` gives for T."""
    passes = options.passes
    if passes is None:
        passes = "none" if isinstance(source, Graph) else DEFAULT_PASSES
    steps = parse_pipeline(passes)
    check_extent(steps, source)
    matrix = term_by_term(source)[0]
    codes, fraction_bits = _codes(matrix)
    # The searches share most among whole numbers, but a given graph keeps its own factors.
    graph, meant = (source, matrix) if isinstance(source, Graph) else (lower(codes), codes)

    manager = PassManager.start(graph, options.seed, options.watch)
    manager = manager.run_each(weighing_widths(steps, input_bits))
    sums = plain_sums_of(manager.graph)
    # shift-add may leave a factor such as 2**-40. To flatten that would undo a replay of `code.passes`.
    is_done = manager.ran[-1:] == ("shift-add",) and not count_multiplies(sums)
    if fixed_point.fraction_bits(sums.weights) is None and not is_done:
        manager = manager.run("flatten")
    if count_multiplies(plain_sums_of(manager.graph)):
        manager = manager.run("shift-add")
    prove(manager, meant, rounded=False)
    return manager.graph, manager.passes, codes, fraction_bits


def _input_range(options: Options) -> Interval:
    default = "int8" if options.input_range is None else "int32"
    dtype = named_type("dtype for Verilog", default if options.dtype is None else options.dtype, _INPUT_TYPES)
    given = checked_input_range(options.input_range, dtype)
    return Interval(*map(int, given)) if given else Interval.of_type(dtype)


def _codes(matrix: Matrix) -> tuple[Matrix, int]:
    """T × 2**f in integers, and f."""
    bits = fixed_point.fraction_bits(matrix.csr.data)
    if bits is None:
        raise CompileError(
            f"Verilog needs a fixed-point T: fractions of at most {fixed_point.MAX_SIGNIFICANT_BITS} "
            f"significant bits and {fixed_point.MAX_FRACTION_BITS} after the point, and 63 bits in all; "
            f"round T, or make integer codes with {advice('quantize()', '`csec quantize`')}"
        )
    return Matrix((matrix.csr * 2**bits).astype(np.int64), np.dtype(np.int64)), bits
