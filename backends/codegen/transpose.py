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
    width = min(16 if source.dtype.itemsize == 1 else 8, target.lanes(source.dtype))
    done_rows, done_columns = code.variable(code.index(0)), code.variable(code.index(0))

    def block(row: Value | int, column: Value | int, last_line: Value | None = None) -> list[Value]:
        lines = [
            code.index(line) if last_line is None else last_line.at_most(code.index(line))
            for line in range(width)
        ]
        corner = source + stride * row + column
        return _transposed([corner.load(line * stride, width) for line in lines])

    with code.when((rows >= width) & (columns >= width)):
        with code.loop(0, rows, width) as down, code.loop(0, columns, width) as across:
            row, column = down.at_most(rows - width), across.at_most(columns - width)  # the last ones overlap
            for line, value in enumerate(block(row, column)):
                (to + column * to_stride + row)[to_stride * line] = value
        done_rows.value = rows
    # A thin block reads or writes beyond its lines, into those that follow. So it stops short of the end.
    with code.when((columns < width) & (columns >= 2)), code.loop(0, rows - 2 * width, width) as row:
        for line, value in enumerate(block(row, 0)[:-1]):
            with code.when(columns >= line + 1):
                to[to_stride * line + row] = value
        done_rows.value = row + width
    is_packed = (rows < width) & (rows >= 2) & to_stride.equals(rows)
    with code.when(is_packed), code.loop(0, columns - 2 * width, width) as column:
        for line, value in enumerate(block(0, column, rows - 1)):
            (to + column * rows)[rows * line] = value
        done_columns.value = column + width
    first_row, first_column = done_rows.value, done_columns.value
    with (
        code.when(rows < columns),
        code.loop(first_row, rows) as row,
        code.loop(first_column, columns) as column,
    ):
        to[column * to_stride + row] = source[row * stride + column]
    with (
        code.when(rows >= columns),
        code.loop(first_column, columns) as column,
        code.loop(first_row, rows) as row,
    ):
        to[column * to_stride + row] = source[row * stride + column]


def _interleaved(lines: list[Value]) -> list[Value]:
    """Within 16 bytes, every vector unit zips two halves in one instruction."""
    width, half = len(lines), len(lines) // 2
    zips = [[start + lane // 2 + lane % 2 * width for lane in range(width)] for start in (0, half)]
    for _ in range(half.bit_length()):
        lines = [lines[line].shuffle(lanes, lines[line + half]) for line in range(half) for lanes in zips]
    return lines


def _transposed(lines: list[Value]) -> list[Value]:
    """Swap ever larger off-diagonal squares."""
    width, span = len(lines), 1
    if width * lines[0].dtype.itemsize <= 16:
        return _interleaved(lines)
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
