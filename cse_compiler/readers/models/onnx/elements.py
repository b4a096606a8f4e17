"""Stored tensors and their element types. The types that numpy lacks are decoded here, not by onnx,
whose releases disagree on them and know only those of their own time."""

import math
from typing import Any

import ml_dtypes
import numpy as np
import onnx
from onnx.external_data_helper import load_external_data_for_tensor

from cse_compiler.base.arrays import Array, is_whole
from cse_compiler.readers.limits import check_claim
from cse_compiler.readers.models.values import CodedArray, NotRead

_INTEGER_LIMITS: Any = ml_dtypes.iinfo  # these two have no annotations
_FLOAT_LIMITS: Any = ml_dtypes.finfo
_NATIVE = (*range(1, 8), *range(9, 16))  # of TensorProto.DataType; 8 is a string
_BFLOAT16, _E8M0 = 16, 24
_NARROW: dict[int, tuple[Any, int]] = {  # with the bits of an element
    _BFLOAT16: (ml_dtypes.bfloat16, 16),
    17: (ml_dtypes.float8_e4m3fn, 8),
    18: (ml_dtypes.float8_e4m3fnuz, 8),
    19: (ml_dtypes.float8_e5m2, 8),
    20: (ml_dtypes.float8_e5m2fnuz, 8),
    21: (ml_dtypes.uint4, 4),
    22: (ml_dtypes.int4, 4),
    23: (ml_dtypes.float4_e2m1fn, 4),
    _E8M0: (ml_dtypes.float8_e8m0fnu, 8),
    25: (ml_dtypes.uint2, 2),
    26: (ml_dtypes.int2, 2),
}


def dtype_of(element_type: int) -> np.dtype[Any]:
    if element_type not in (*_NATIVE, *_NARROW):
        known = {number: name for name, number in onnx.TensorProto.DataType.items()}
        raise NotRead(f"the element type {known.get(element_type, element_type)} is not read")
    native = element_type in _NATIVE
    dtype: np.dtype[Any] = np.dtype(
        onnx.helper.tensor_dtype_to_np_dtype(element_type) if native else _NARROW[element_type][0]
    )
    return dtype


def type_of(constant: CodedArray) -> int:
    return constant.narrow_type or int(onnx.helper.np_dtype_to_tensor_dtype(constant.real().dtype))


def integer_range(element_type: int) -> tuple[int, int] | None:
    dtype = dtype_of(element_type)
    if "int" not in dtype.name:
        return None
    limits = _INTEGER_LIMITS(dtype)
    return int(limits.min), int(limits.max)


def cast(values: Array, element_type: int, saturate: bool = True) -> CodedArray:
    dtype, bounds = dtype_of(element_type), integer_range(element_type)
    if element_type in _NATIVE:
        return CodedArray(values.astype(dtype))
    if element_type == _E8M0 or (
        bounds and not (is_whole(values) and np.all(values.clip(*bounds) == values))
    ):
        raise NotRead(f"a cast that rounds to {dtype.name} is not read")
    if not bounds and saturate and element_type != _BFLOAT16:
        largest = float(_FLOAT_LIMITS(dtype).max)
        values = np.clip(values, -largest, largest)
    return _widened(np.asarray(values).astype(dtype), element_type)


def unpacked(packed: Array, bits: int) -> Array:
    """The fields of each byte along the last axis, lowest first."""
    fields = (packed[..., None] >> np.arange(0, 8, bits, dtype=np.uint8)) & np.uint8(2**bits - 1)
    return np.asarray(fields.reshape(*packed.shape[:-1], -1))


def decoded(tensor: Any, folder: str) -> CodedArray:
    """A TensorProto or SparseTensorProto. External data is looked for in `folder`."""
    if isinstance(tensor, onnx.SparseTensorProto):
        return _densified(tensor, folder)
    dtype, count = dtype_of(tensor.data_type), math.prod(tensor.dims)
    bits = _NARROW[tensor.data_type][1] if tensor.data_type in _NARROW else 8 * dtype.itemsize
    check_claim(tensor.dims, dtype.itemsize)
    size = -(-count * bits // 8)
    if tensor.data_location == onnx.TensorProto.EXTERNAL:
        tensor = _fetched(tensor, folder, size)
    if tensor.data_type in _NATIVE:
        return CodedArray(onnx.numpy_helper.to_array(tensor))
    unit = np.dtype(f"<u{dtype.itemsize}")
    words = (
        np.frombuffer(tensor.raw_data, unit) if tensor.raw_data else np.array(tensor.int32_data).astype(unit)
    )
    if words.nbytes != size:
        raise ValueError(f"it holds {words.nbytes} bytes, and its shape needs {size}")
    if bits < 8:
        words = unpacked(words, bits)[:count]
    return _widened(words.view(dtype).reshape(tuple(tensor.dims)), tensor.data_type)


def _widened(values: Array, element_type: int) -> CodedArray:
    wide = np.int8 if integer_range(element_type) else np.float32
    return CodedArray(values.astype(wide), narrow_type=element_type)


def _fetched(tensor: Any, folder: str, size: int) -> Any:
    """A copy that holds its data. With no length given, onnx would read to the end of the file."""
    copy = onnx.TensorProto(name=tensor.name, dims=tensor.dims, data_type=tensor.data_type)
    entries = {"length": str(size)} | {entry.key: entry.value for entry in tensor.external_data}
    if int(entries["length"]) not in (0, size):
        raise ValueError(f"its external data has {entries['length']} bytes, and its shape needs {size}")
    for key, value in (entries | {"length": str(size)}).items():
        copy.external_data.add(key=key, value=value)
    try:
        load_external_data_for_tensor(copy, folder)
    except (OSError, ValueError, onnx.checker.ValidationError) as error:
        raise NotRead(f"its external data {entries.get('location')!r} cannot be read ({error})") from error
    return copy


def _densified(sparse: Any, folder: str) -> CodedArray:
    values, indices = decoded(sparse.values, folder), decoded(sparse.indices, folder).codes
    shape = tuple(sparse.dims)
    check_claim(shape, values.codes.itemsize)
    dense = np.zeros(shape, values.codes.dtype)
    # Either one row of coordinates for each value, or its place in row order. Both calls check the bounds.
    places = np.ravel_multi_index(tuple(indices.T), shape) if indices.ndim == 2 else indices
    dense[np.unravel_index(places, shape)] = values.codes.reshape(places.shape)
    return CodedArray(dense, narrow_type=values.narrow_type)
