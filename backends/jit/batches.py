"""Emits the loop that feeds a batch of any size and either memory order to a kernel's tile function."""

from dataclasses import dataclass

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.streaming import fence
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.jit.descriptor import VECTORS_PER_TRANSPOSE, PartField, Side
from cse_compiler.backends.targets import find_target


@dataclass(frozen=True)
class Strided:
    """x or y. Strides count elements, and one of the two is 1."""

    side: dict[Side, Value]
    data: Pointer
    entry_stride: Value
    vector_stride: Value

    def vector(self, number: Value) -> Pointer:
        return self.data + number * self.vector_stride * self.side[Side.ITEM_BYTES]

    def packed(self, scratch: Pointer) -> Pointer:
        return scratch + self.side[Side.PACKED_AT]


def run_batch(code: Function, part: Pointer, x: Strided, y: Strided, batch: Value, scratch: Pointer) -> None:
    lanes = part[PartField.LANES]
    with code.when(lanes.equals(1)):
        _vector_by_vector(code, part, x, y, batch, scratch)
    with code.when(lanes.differs(1)):
        _tile_by_tile(code, part, x, y, batch, scratch)


def _vector_by_vector(
    code: Function, part: Pointer, x: Strided, y: Strided, batch: Value, scratch: Pointer
) -> None:
    x_direct, y_direct = x.entry_stride.equals(1), y.entry_stride.equals(1)
    columns, rows = x.side[Side.LENGTH], y.side[Side.LENGTH]
    most = part[PartField.VECTORS]
    step = most.where(most.differs(0), VECTORS_PER_TRANSPOSE)
    with code.loop(0, batch, step) as first:
        count = (batch - first).where(batch - first < step, step)
        with code.when(~x_direct):
            code.call_address(
                x.side[Side.TRANSPOSE],
                x.packed(scratch),
                columns,
                x.vector(first),
                x.entry_stride,
                columns,
                count,
            )
        x_at = x.vector(first).where(x_direct, x.packed(scratch))
        y_at = y.vector(first).where(y_direct, y.packed(scratch))
        x_stride, y_stride = x.vector_stride.where(x_direct, columns), y.vector_stride.where(y_direct, rows)
        with code.loop(0, count, most.where(most.differs(0), 1)) as number:
            code.call_address(
                part[PartField.TILE],
                x_at + number * x_stride * x.side[Side.ITEM_BYTES],
                y_at + number * y_stride * y.side[Side.ITEM_BYTES],
                part[PartField.DATA],
                scratch,
                x_stride,
                y_stride,
                count,
            )
        with code.when(~y_direct):
            code.call_address(
                y.side[Side.TRANSPOSE], y.vector(first), y.entry_stride, y.packed(scratch), rows, count, rows
            )


def _tile_by_tile(
    code: Function, part: Pointer, x: Strided, y: Strided, batch: Value, scratch: Pointer
) -> None:
    lanes = part[PartField.LANES]
    columns, rows = x.side[Side.LENGTH], y.side[Side.LENGTH]
    count = batch.where(batch < lanes, lanes)
    x_across, y_across = x.vector_stride.equals(1), y.vector_stride.equals(1)
    x_direct, y_direct = x_across & (batch >= lanes), y_across & (batch >= lanes)
    x_packed, y_packed = x.packed(scratch), y.packed(scratch)
    with code.loop(0, batch, lanes) as start:
        first = start.where(start < batch - count, batch - count)  # the last tile overlaps the one before
        with code.when(x_across & ~x_direct):
            code.call_address(
                x.side[Side.COPY], x_packed, lanes, x.vector(first), x.entry_stride, columns, count
            )
        with code.when(~x_across):
            code.call_address(
                x.side[Side.TRANSPOSE], x_packed, lanes, x.vector(first), x.vector_stride, count, columns
            )
        code.call_address(
            part[PartField.TILE],
            x.vector(first).where(x_direct, x_packed),
            y.vector(first).where(y_direct, y_packed),
            part[PartField.DATA],
            scratch,
            x.entry_stride.where(x_direct, lanes),
            y.entry_stride.where(y_direct, lanes),
        )
        with code.when(y_across & ~y_direct):
            code.call_address(
                y.side[Side.COPY], y.vector(first), y.entry_stride, y_packed, lanes, rows, count
            )
        with code.when(~y_across):
            code.call_address(
                y.side[Side.TRANSPOSE], y.vector(first), y.vector_stride, y_packed, lanes, rows, count
            )
    if find_target("host").has_avx2:
        fence(code, y.entry_stride)
