"""Verifies arrays from outside as a sum list. Native code trusts every index in them."""

from collections.abc import Sequence

import numpy as np

from cse_compiler.base.arrays import Array, number_pairs
from cse_compiler.base.errors import CompileError, whole_number
from cse_compiler.base.limits import check_memory, check_shape
from cse_compiler.ir.sum_list import NO_TABLE, SumList
from cse_compiler.ir.verifier import real_dtype


def checked_sum_list(
    shape: Sequence[int],
    dtype: str,
    weight_dtype: str,
    starts: Array,
    sources: Array,
    weights: Array,
    tables: Array | None = None,
    scale: Array | None = None,
) -> SumList:
    _require(isinstance(shape, list | tuple) and len(shape) == 2, "its shape is not (rows, columns)")
    rows, columns = (whole_number("a side of T", side, 1) for side in shape)
    check_shape((rows, columns))
    check_memory(rows, columns, sources.size)
    element = real_dtype(dtype)
    _require(weight_dtype == ("float64" if element.kind == "f" else "int64"), "its types disagree")
    starts, sources = (exactly(array, "int64") for array in (starts, sources))
    weights = exactly(weights, weight_dtype)
    tables = None if tables is None else exactly(tables, "int64")
    sum_list = SumList(rows, columns, element, starts, sources, weights, tables)

    _require(sum_list.shared >= 0, "it has fewer sums than rows")
    _require(
        starts[0] == 0 and starts[-1] == len(sources) == len(weights) and np.all(starts[1:] >= starts[:-1]),
        "its sums and terms do not fit together",
    )
    _require(np.all(np.isfinite(weights) & (np.abs(weights) > 0)), "a weight is zero or not finite")
    if tables is not None:
        fits = len(tables) == len(sources) and np.all((tables >= NO_TABLE) & (tables < 2**31))
        _require(fits, "its table numbers do not fit its terms")
    if scale is not None:
        sum_list = sum_list.with_scale(scale := exactly(scale, weight_dtype))
        _require(
            len(scale) == rows and np.all(np.isfinite(scale) & (np.abs(scale) > 0)), "a row lacks a scale"
        )
    owners = sum_list.owners
    _require(
        np.all((sources >= 0) & (sources < columns + np.minimum(owners, sum_list.shared))),
        "a sum reads something that does not come before it",
    )
    _require(
        sum_list.lengths[: sum_list.shared].all() and sum_list.uses[columns:].all(),
        "a shared sum is empty or unused",
    )
    if not np.all((np.diff(sources) > 0) | (np.diff(owners) > 0)):
        products = number_pairs(sources, np.abs(weights))[2]
        _require(len(number_pairs(owners, products)[0]) == len(sources), "a sum holds one term twice")
    return sum_list


def exactly(array: Array, dtype: str) -> Array:
    """A list of numbers in this type, which must hold them all."""
    _require(array.ndim == 1 and array.dtype.kind in "iuf", "one of its arrays is no list of numbers")
    with np.errstate(all="ignore"):
        converted = array.astype(dtype)
        same = np.array_equal(converted, array) and np.array_equal(converted.astype(array.dtype), array)
    _require(same, f"one of its arrays holds numbers that are no {dtype}")
    return converted


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise CompileError(f"its graph is damaged: {otherwise}")
