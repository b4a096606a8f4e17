"""Which types a kernel works in, and which inputs may be converted to them."""

import numpy as np
from numpy.typing import DTypeLike

from cse_compiler.base.arrays import Array, DType, is_whole, starts_of
from cse_compiler.base.errors import CompileError, advice, option, unknown
from cse_compiler.ir.evaluate import flattened, same_matrix
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.matrix import Matrix, exact_array

INPUT_TYPES = ("float32", "float64", "int8", "uint8", "int16", "int32")


def kernel_types(matrix: Matrix, dtype: DTypeLike | None, out_dtype: DTypeLike | None) -> tuple[DType, DType]:
    """The types of x and y."""
    values = matrix.csr.data
    x_dtype = _default_input(matrix) if dtype is None else _named("dtype", dtype, INPUT_TYPES)
    if x_dtype.kind == "f":
        if out_dtype is not None:
            _named(f"{advice('out_dtype', '--out-dtype')} for {x_dtype} input", out_dtype, (x_dtype.name,))
        if not representable(values, x_dtype):
            raise CompileError(
                f"T has entries outside the range of {x_dtype}; use {option('dtype', 'float64')}"
            )
        return x_dtype, x_dtype
    if not is_whole(values):
        raise CompileError(
            f"dtype {x_dtype} needs a T of integers; use a float dtype, or quantize T to integer codes"
        )
    label = f"{advice('out_dtype', '--out-dtype')} for integer input"
    wanted = None if out_dtype is None else _named(label, out_dtype, ("int32", "int64"))
    if wanted == np.int32:
        return x_dtype, np.dtype(np.int32)
    low, high = _output_range(matrix, x_dtype)
    for y_dtype in [wanted] if wanted is not None else map(np.dtype, ("int32", "int64")):
        if np.iinfo(y_dtype).min <= low and high <= np.iinfo(y_dtype).max:
            return x_dtype, y_dtype
    raise CompileError(
        f"with {x_dtype} input, y can reach {max(high, -low):.3g}, which overflows int64; "
        f"use a narrower dtype, {option('dtype', 'float64')}, or {option('out_dtype', 'int32')} to wrap"
    )


def hides_rounding(matrix_dtype: DType, y_dtype: DType) -> bool:
    """Whether a product that only rounds to T's entry is as good as the entry, in a kernel of this type."""
    return y_dtype.kind == "f" and matrix_dtype.itemsize >= y_dtype.itemsize


def runs_faithfully(sum_list: SumList, y_dtype: DType) -> bool:
    """Whether a kernel of this type gives T·x from the graph's factors. T's own entries are known to fit."""
    if not (representable(sum_list.weights, y_dtype) if y_dtype.kind == "f" else is_whole(sum_list.weights)):
        return False
    if sum_list.dtype.kind != "f" or hides_rounding(sum_list.dtype, y_dtype):
        return True
    return same_matrix(sum_list, flattened(sum_list))


def representable(values: Array, dtype: DType) -> bool:
    """Whether rounding non-zero constants to a float type keeps them finite and non-zero."""
    with np.errstate(over="ignore"):
        rounded = values.astype(dtype)
    return bool(np.isfinite(rounded).all() and rounded.all())


def convert_input(x: object, dtype: DType) -> Array:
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
            f"x holds {given[changed].flat[0]}, which this kernel's dtype {dtype} cannot; "
            "convert x yourself, or compile for a wider dtype"
        )
    return converted


def _named(label: str, dtype: DTypeLike, allowed: tuple[str, ...]) -> DType:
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


def _output_range(matrix: Matrix, x_dtype: DType) -> tuple[int, int]:
    values, starts = matrix.csr.data.astype(np.int64), matrix.csr.indptr

    def row_sums(sizes: Array) -> Array:  # in halves, so that nothing overflows
        high, low = (np.diff(starts_of(half)[starts]) for half in (sizes >> 32, sizes & 0xFFFFFFFF))
        sums: Array = (high.astype(object) << 32) + low.astype(object)
        return sums

    positive, negative = row_sums(np.maximum(values, 0)), row_sums(np.maximum(-values, 0))
    least, most = int(np.iinfo(x_dtype).min), int(np.iinfo(x_dtype).max)
    return (positive * least - negative * most).min(), (positive * most - negative * least).max()
