"""TFLite's sparse encoding: a tree with a dense or compressed level for each axis, and for a block's."""

import math
from typing import Any

import numpy as np
import tflite

from cse_compiler.base.arrays import Array
from cse_compiler.readers.models.tflite.schema import vector, vector_field
from cse_compiler.readers.models.values import NotRead

_INDEX_TYPES = {1: "<i4", 2: "<u2", 3: "u1"}
_INCONSISTENT = "its sparse indices do not fit its shape or its values"


def densify(values: Array, shape: tuple[int, ...], sparsity: Any) -> Array:
    order, blocked, rank = vector(sparsity, "TraversalOrder"), vector(sparsity, "BlockMap"), len(shape)
    levels = [sparsity.DimMetadata(index) for index in range(sparsity.DimMetadataLength())]
    _require(sorted(order) == list(range(rank + len(blocked))) and len(levels) == len(order))
    _require(len(set(blocked)) == len(blocked) and all(0 <= axis < rank for axis in blocked))

    # Axis rank + k runs inside a block, along axis blocked[k]; that one then counts whole blocks.
    sizes, strides = list(shape), [math.prod(shape[axis + 1 :]) for axis in range(rank)]
    for inner, axis in enumerate(blocked, rank):
        side = levels[order.index(inner)].DenseSize()
        _require(side > 0 and shape[axis] % side == 0)
        sizes.append(side)
        strides.append(strides[axis])
        sizes[axis] //= side
        strides[axis] *= side

    places = np.zeros(1, np.int64)  # where each node of this level starts in the dense array
    for axis, level in zip(order, levels, strict=True):
        if level.Format() == tflite.DimensionType.DENSE:
            _require(level.DenseSize() == sizes[axis])
            places = (places[:, None] + np.arange(sizes[axis]) * strides[axis]).ravel()
        elif level.Format() == tflite.DimensionType.SPARSE_CSR:
            ends = _indices(level.ArraySegmentsType(), level.ArraySegments())
            indices = _indices(level.ArrayIndicesType(), level.ArrayIndices())
            _require(len(ends) == len(places) + 1 and ends[0] == 0 and ends[-1] == len(indices))
            _require(np.all(np.diff(ends) >= 0) and np.all((indices >= 0) & (indices < sizes[axis])))
            places = np.repeat(places, np.diff(ends)) + indices * strides[axis]
            _require(len(np.unique(places)) == len(places))
        else:
            raise NotRead(f"its sparse format, number {level.Format()}, is not read")
    _require(len(values) >= len(places))
    dense = np.zeros(math.prod(shape), values.dtype)
    dense[places] = values[: len(places)]
    return dense.reshape(shape)


def _indices(kind: int, table: Any) -> Array:
    if kind not in _INDEX_TYPES or table is None:
        raise NotRead(f"its type of sparse index, number {kind}, is not read")
    return vector_field(table, 0, _INDEX_TYPES[kind]).astype(np.int64)


def _require(condition: object) -> None:
    if not condition:
        raise NotRead(_INCONSISTENT)
