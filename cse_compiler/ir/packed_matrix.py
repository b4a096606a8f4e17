"""A code matrix at rest: each byte holds as many codes as fit, as digits. That is five ternary ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cse_compiler.base.arrays import Array, DType
from cse_compiler.base.errors import CompileError, whole_number
from cse_compiler.base.limits import check_memory, check_shape
from cse_compiler.ir.code_matrix import CodeMatrix, row_blocks
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.sum_list_check import exactly
from cse_compiler.ir.table_matrix import TableMatrix, WeightDigits
from cse_compiler.ir.verifier import real_dtype


@dataclass(frozen=True, eq=False)
class PackedMatrix:
    digits: Array  # uint8 [row, byte]; a byte's lowest digit is its first code, less span.low
    columns: int
    span: Interval
    dtype: DType
    stage: OutputStage

    @classmethod
    def of(cls, matrix: CodeMatrix) -> "PackedMatrix":
        spelling, depth = _base(matrix.span)
        digits = TableMatrix.of(matrix, spelling, depth, matrix.columns).indices[0]
        return cls(digits, matrix.columns, matrix.span, matrix.dtype, matrix.stage)

    @property
    def rows(self) -> int:
        return len(self.digits)

    def unpacked(self) -> CodeMatrix:
        return _read(TableMatrix(self.digits[None], *_base(self.span), self.columns, self.dtype, self.stage))


def codes_of(tables: TableMatrix) -> CodeMatrix | None:
    """None unless they are plain tables of int8 weights."""
    levels = np.array(tables.digits.levels)
    return _read(tables) if tables.is_plain and np.isin(levels, range(-128, 128)).all() else None


def _read(tables: TableMatrix) -> CodeMatrix:
    codes = np.empty((tables.rows, tables.columns), np.int8)
    for rows in row_blocks(tables.rows, tables.columns):
        codes[rows] = tables.weights(rows)
    return CodeMatrix(codes, tables.dtype, tables.stage)


def checked_packed_matrix(
    shape: Sequence[int],
    dtype: str,
    weight_dtype: str,
    span: Sequence[int],
    digits: Array,
    scale: Array | None = None,
) -> PackedMatrix:
    """From arrays and numbers that came from outside."""
    rows, columns = (whole_number("a side of T", side, 1) for side in shape)
    check_shape((rows, columns))
    check_memory(rows, columns, 0, as_codes=True)
    element, codes = real_dtype(dtype), Interval(*(whole_number("a code", end, -128, 127) for end in span))
    _require(weight_dtype == ("float64" if element.kind == "f" else "int64"), "its types disagree")
    _require(codes.low <= codes.high, "its least code is above its greatest")
    spelling, depth = _base(codes)
    fits = digits.dtype == np.uint8 and digits.shape == (rows, -(-columns // depth))
    _require(fits and int(digits.max()) < spelling.radix**depth, "its digits do not fit its shape and codes")
    if scale is not None:
        scale = exactly(scale, weight_dtype)
        _require(len(scale) == rows and np.all(np.isfinite(scale) & (scale > 0)), "a row lacks a scale")
    return PackedMatrix(digits, columns, codes, element, OutputStage(scale))


def _base(span: Interval) -> tuple[WeightDigits, int]:
    """What each digit stands for, and how many a byte holds."""
    radix = max(2, span.high - span.low + 1)
    return WeightDigits(tuple(range(span.low, span.low + radix))), sum(
        radix**depth <= 256 for depth in range(1, 9)
    )


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise CompileError(f"its matrix is damaged: {otherwise}")
