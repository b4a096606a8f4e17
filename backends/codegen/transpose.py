"""Emits the transposition of a block whose shape is known only at run time."""

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.targets import Target


def transpose(
    code: Function,
    to: Pointer,
    to_stride: Value,
    source: Pointer,
    stride: Value,
    rows: Value,
    columns: Value,
    target: Target,
) -> None:
    """`rows` and `columns` are those of the source, and strides count elements."""
    width = min(8, target.lanes(source.dtype))
    whole_rows, whole_columns = rows & -width, columns & -width
    with code.loop(0, whole_rows, width) as row, code.loop(0, whole_columns, width) as column:
        block = [source.load((row + line) * stride + column, width) for line in range(width)]
        for line, value in enumerate(_transposed(block)):
            to[(column + line) * to_stride + row] = value
    for first_row, last_row, first_column in (
        (code.index(0), whole_rows, whole_columns),
        (whole_rows, rows, code.index(0)),
    ):
        with code.loop(first_row, last_row) as row, code.loop(first_column, columns) as column:
            to[column * to_stride + row] = source[row * stride + column]


def _transposed(lines: list[Value]) -> list[Value]:
    """Swap ever larger off-diagonal squares."""
    width, span = len(lines), 1
    while span < width:
        upper = [width + lane - span if lane & span else lane for lane in range(width)]
        lower = [width + lane if lane & span else lane + span for lane in range(width)]
        lines = [
            lines[line - span].shuffle(lower, lines[line])
            if line & span
            else lines[line].shuffle(upper, lines[line + span])
            for line in range(width)
        ]
        span *= 2
    return lines
