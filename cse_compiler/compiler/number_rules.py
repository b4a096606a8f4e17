"""Which types a kernel works in, and which inputs may be converted to them."""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cse_compiler.base.arrays import Array, DType, is_whole
from cse_compiler.base.errors import CompileError, advice, option, unknown
from cse_compiler.ir.code_matrix import CodeMatrix
from cse_compiler.ir.evaluate import flat_sum_list
from cse_compiler.ir.forms import Form, form_computes
from cse_compiler.ir.matrix import Matrix, exact_array
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.ranges import Interval, row_ranges
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.table_matrix import TableMatrix

INPUT_TYPES = ("float32", "float64", "int8", "uint8", "int16", "int32")


def kernel_types(
    matrix: Matrix,
    stage: OutputStage,
    dtype: DTypeLike | None,
    out_dtype: DTypeLike | None,
    input_range: object,
) -> tuple[DType, DType, DType]:
    """The types of x, of the sums and of y."""
    x_dtype = _default_input(matrix) if dtype is None else named_type("dtype", dtype, INPUT_TYPES)
    sum_dtype = _sum_type(matrix, stage, x_dtype, out_dtype, checked_input_range(input_range, x_dtype))
    return x_dtype, sum_dtype, sum_dtype if stage.dtype is None else stage.dtype


def checked_input_range(given: Any, x_dtype: DType) -> tuple[float, float] | None:
    if given is None:
        return None
    label = advice("input_range", "--input-range")
    ends = (
        list(given)
        if isinstance(given, tuple | list) or (np.ndim(given) == 1 and not isinstance(given, range))
        else []
    )
    if len(ends) != 2 or not all(isinstance(end, numbers.Real) for end in ends) or not ends[0] <= ends[1]:
        example = advice("(0, 15)", "0:15")
        raise CompileError(
            f"{label} must be the least and the most value of x, as in {example}; not {given!r}"
        )
    limits: Any = np.finfo(x_dtype) if x_dtype.kind == "f" else np.iinfo(x_dtype)
    inside = float(limits.min) <= ends[0] and ends[1] <= float(limits.max)
    if not inside or (x_dtype.kind != "f" and any(end % 1 for end in ends)):
        raise CompileError(f"{label} is {ends[0]} to {ends[1]}, which x's type {x_dtype} cannot hold")
    low, high = (int(end) if end % 1 == 0 and abs(end) < 2**53 else float(end) for end in ends)
    return low, high


def _sum_type(
    matrix: Matrix,
    stage: OutputStage,
    x_dtype: DType,
    out_dtype: DTypeLike | None,
    input_range: tuple[float, float] | None,
) -> DType:
    values = matrix.csr.data
    if x_dtype.kind == "f":
        if out_dtype is not None:
            named_type(
                f"{advice('out_dtype', '--out-dtype')} for {x_dtype} input", out_dtype, (x_dtype.name,)
            )
        if not representable(values, x_dtype):
            raise CompileError(
                f"T has entries outside the range of {x_dtype}; use {option('dtype', 'float64')}"
            )
        return x_dtype
    if not is_whole(values):
        raise CompileError(
            f"dtype {x_dtype} needs a T of integers; use a float dtype, or quantize T to integer codes"
        )
    label = f"{advice('out_dtype', '--out-dtype')} for integer input"
    wanted = None if out_dtype is None else named_type(label, out_dtype, ("int32", "int64"))
    if wanted == np.int32:
        return np.dtype(np.int32)
    x_range = Interval(*map(int, input_range)) if input_range else Interval.of_type(x_dtype)
    reach = row_ranges(replace(flat_sum_list(matrix), stage=stage), x_range).hull()
    for candidate in [wanted] if wanted is not None else map(np.dtype, ("int32", "int64")):
        if reach.fits(candidate):
            return candidate
    raise CompileError(
        f"with {x_dtype} input, y can reach {reach.magnitude:.3g}, which overflows int64; "
        f"use a narrower dtype, {option('dtype', 'float64')}, or {option('out_dtype', 'int32')} to wrap"
    )


def hides_rounding(matrix_dtype: DType, sum_dtype: DType) -> bool:
    """Whether a product that only rounds to T's entry is as good as the entry, in a kernel of this type."""
    return matrix_dtype.kind == sum_dtype.kind == "f" and matrix_dtype.itemsize >= sum_dtype.itemsize


def holds_factors(form: Form, matrix: Matrix | CodeMatrix, sum_dtype: DType) -> bool:
    """Whether a kernel of this type gives T·x from the graph's factors. T's own entries are known to fit."""
    if isinstance(form, TableMatrix):
        weights = [np.array([level for level in form.digits.levels if level])]
        weights += [] if form.rest is None else [form.rest.weights]
    else:
        weights = [form.weights] if isinstance(form, SumList) else []
    for factors in weights if form.stage.scale is None else [*weights, form.stage.scale]:
        if not (representable(factors, sum_dtype) if sum_dtype.kind == "f" else is_whole(factors)):
            return False
    may_round = matrix.dtype.kind == "f" and not hides_rounding(matrix.dtype, sum_dtype)
    return not may_round or form_computes(form, matrix, rounded=False)


def representable(values: Array, dtype: DType) -> bool:
    """Whether rounding non-zero constants to a float type keeps them finite and non-zero."""
    with np.errstate(over="ignore"):
        rounded = values.astype(dtype)
    return bool(np.isfinite(rounded).all() and rounded.all())


def check_range(x: Array, input_range: tuple[float, float] | None, owner: str = "kernel") -> None:
    if input_range is not None:
        low, high = np.array(input_range, x.dtype)
        if (outside := ~((low <= x) & (x <= high))).any():
            raise CompileError(
                f"x holds {x[outside].flat[0]}, outside this {owner}'s input range, {low} to {high}"
            )


def check_out(out: object, shape: tuple[int, ...], dtype: DType, label: str = "out") -> None:
    if not isinstance(out, np.ndarray):
        raise CompileError(f"{label} must be a numpy array, not {type(out).__name__}")
    if out.shape != shape or out.dtype != dtype:
        raise CompileError(f"{label} must be {dtype} of shape {shape}, not {out.dtype} of shape {out.shape}")
    if not out.flags.writeable:
        raise CompileError(f"{label} is read-only; pass a writable array, or leave it out")


def convert_input(x: object, dtype: DType, owner: str = "kernel") -> Array:
    """x as an aligned array of `dtype`. Floats may round to a float type; nothing else may change."""
    given = exact_array(x, "x")
    if given.dtype == dtype and given.flags.aligned:
        return given
    if given.dtype.kind not in "biuf":
        raise CompileError(f"x must hold real numbers, not {given.dtype}")
    with np.errstate(all="ignore"):
        converted = given.astype(dtype)
        if given.dtype.kind == dtype.kind == "f":
            changed = np.isinf(converted) & np.isfinite(given)
        else:
            changed = (converted != given) | (converted.astype(given.dtype) != given)
            if given.dtype.kind in "iu" and dtype.kind == "f":  # the cast back may saturate
                changed |= converted.astype(np.float64) >= float(np.iinfo(given.dtype).max + 1)
    if changed.any():
        raise CompileError(
            f"x holds {given[changed].flat[0]}, which this {owner}'s dtype {dtype} cannot; "
            f"convert x yourself{', or compile for a wider dtype' * (owner == 'kernel')}"
        )
    return converted


def named_type(label: str, dtype: DTypeLike, allowed: tuple[str, ...]) -> DType:
    try:
        name = np.dtype(dtype).name
    except (TypeError, ValueError, SyntaxError):
        name = str(dtype)
    if name not in allowed:
        raise unknown(label, name, allowed)
    return np.dtype(name)


def _default_input(matrix: Matrix) -> DType:
    if matrix.dtype.kind == "f":
        return np.dtype(np.float64 if matrix.dtype.itemsize == 8 else np.float32)
    sizes = np.abs(matrix.csr.data)
    odd_parts = sizes // (sizes & -sizes)
    return np.dtype(np.float32 if odd_parts.max(initial=0) < 2**24 else np.float64)
