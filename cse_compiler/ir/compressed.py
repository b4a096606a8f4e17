"""The paper's compressed format, and its extension to nested sums (docs/formats.md)."""

import io
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cse_compiler.base.arrays import (
    Array,
    DType,
    distinct,
    narrowest,
    number_pairs,
    owners_of,
    ranks_within,
    starts_of,
)
from cse_compiler.base.errors import CompileError
from cse_compiler.base.files import PathLike, write_atomically
from cse_compiler.base.limits import check_shape
from cse_compiler.ir.graph import Graph, as_graph, plain_sums_of
from cse_compiler.ir.matrix import Sparse
from cse_compiler.ir.rewrite import Draft
from cse_compiler.ir.sum_list import SumList
from cse_compiler.ir.sum_list_check import exactly
from cse_compiler.ir.verifier import real_dtype

VERSION = 1
_NAMES = ("weights", "wp", "cse", "cp", "singles", "sp")


class Storage(NamedTuple):
    """The paper's storage analysis, in array entries."""

    dense: int
    csr: int  # 2E + M
    weights: int
    cse: int  # gain + 4·|CSE|
    singles: int  # E − 2·(gain + |CSE|) + M
    bound: int  # N·(U + 1) + E + M + 2·|CSE| − gain, for graphs that are not nested
    density: float  # α
    break_even: float  # the criterion: smaller than CSR whenever α exceeds this

    @property
    def meets_criterion(self) -> bool:
        return self.density > self.break_even


@dataclass(frozen=True, eq=False)
class CompressedArrays:
    """Three pairs of arrays. Each pointer array holds end offsets, with no leading zero."""

    shape: tuple[int, int]
    dtype: DType  # T's element type
    weights: Array
    wp: Array
    cse: Array
    cp: Array
    singles: Array
    sp: Array

    @property
    def entries(self) -> int:
        """The six lengths together, which is the paper's unit of storage."""
        return sum(len(getattr(self, name)) for name in _NAMES)

    @property
    def nbytes(self) -> int:
        """With the narrowest types that hold the arrays."""
        return sum(getattr(self, name).nbytes for name in _NAMES)

    @property
    def gain(self) -> int:
        """The additions that the shared sums save, as the paper counts them."""
        return len(self.cse) - 3 * len(self.cp)

    @property
    def nested(self) -> bool:
        """Whether the arrays use anything beyond the paper's format."""
        operands = self.cse[self._record_starts()[:, None] + [0, 1]]
        beyond = np.any(self.cse < 0) or np.any(operands.astype(np.int64) >= len(self.weights))
        return bool(beyond or len(self.wp) > self.shape[1])

    def storage(self) -> Storage:
        """The paper's analysis: the entries of dense and of CSR, and where these arrays beat CSR."""
        matrix = self.to_graph().to_sparse()
        (rows, columns), nonzeros, values = self.shape, matrix.nnz, len(distinct(matrix.data))
        overhead = 2 * len(self.cp) - self.gain
        return Storage(
            dense=rows * columns,
            csr=2 * nonzeros + rows,
            weights=len(self.weights) + len(self.wp),
            cse=len(self.cse) + len(self.cp),
            singles=len(self.singles) + len(self.sp),
            bound=columns * (values + 1) + nonzeros + rows + overhead,
            density=nonzeros / (rows * columns),
            break_even=(values + 1) / rows + overhead / (rows * columns),
        )

    def to_matrix(self) -> Array:
        """T as a dense array."""
        return self.to_graph().to_matrix()

    def to_graph(self) -> Graph:
        """The adder graph that the arrays hold."""
        rows, columns = self.shape
        number = np.float64 if self.dtype.kind == "f" else np.int64
        draft = Draft.empty(SumList.zero(rows, columns, self.dtype, number))
        records = draft.new_sums(len(self.cp) + 1)  # the last stays empty: it is the zero operand
        signals = np.concatenate([np.arange(columns), columns + records])
        source = np.concatenate([signals[owners_of(_lengths(self.wp))], columns + records])
        factor = np.concatenate([self.weights.astype(number), np.ones(len(records), number)])

        record_of = owners_of(_lengths(self.cp))
        is_operand = ranks_within(record_of) < 2
        items = self.cse.astype(np.int64)
        signs, items = np.where(items < 0, -1, 1), np.where(items < 0, ~items, items)
        read = items[is_operand]
        draft.add(records[record_of[is_operand]], source[read], signs[is_operand] * factor[read])
        draft.add(items[~is_operand], columns + records[record_of[~is_operand]], signs[~is_operand])
        draft.add(owners_of(_lengths(self.sp)), source[self.singles], factor[self.singles])
        return Graph(draft.finish())

    def save(self, path: PathLike) -> None:
        """Write an .npz file with the six arrays, `shape`, `dtype` and `csec_version`."""
        buffer = io.BytesIO()
        arrays = {name: getattr(self, name) for name in _NAMES}
        np.savez(buffer, csec_version=VERSION, shape=self.shape, dtype=self.dtype.name, **arrays)
        write_atomically(path, buffer.getvalue())

    def _record_starts(self) -> Array:
        return starts_of(_lengths(self.cp))[:-1]


def from_saved(saved: dict[str, Array]) -> CompressedArrays:
    """Check and wrap the arrays of a file that `save` wrote."""
    try:
        if saved["csec_version"].tolist() != VERSION:
            raise CompileError(
                f"its format is version {saved['csec_version']} and this release reads {VERSION}; upgrade"
            )
        rows, columns = exactly(saved["shape"], "int64").tolist()
        check_shape((rows, columns))
        dtype = real_dtype(str(saved["dtype"]))
        for name in _NAMES:
            exactly(saved[name], "float64" if name == "weights" and dtype.kind == "f" else "int64")
        arrays = CompressedArrays((rows, columns), dtype, *(saved[name] for name in _NAMES))
        if _is_consistent(arrays):
            return arrays
    except CompileError:
        raise
    except (KeyError, TypeError, ValueError, IndexError):
        pass
    raise CompileError("its compressed arrays are damaged: they do not fit together")


def _is_consistent(arrays: CompressedArrays) -> bool:
    rows, columns = arrays.shape
    pairs = (arrays.weights, arrays.wp, 0), (arrays.cse, arrays.cp, 2), (arrays.singles, arrays.sp, 0)
    for values, ends, least in pairs:
        if values.ndim != 1 or ends.dtype.kind not in "iu":
            return False
        if np.any(_lengths(ends) < least) or _lengths(ends).sum() != len(values):
            return False
    items = np.maximum(arrays.cse.astype(np.int64), ~arrays.cse.astype(np.int64))
    record = owners_of(_lengths(arrays.cp))
    is_operand, products, zero = ranks_within(record) < 2, len(arrays.weights), len(arrays.cp)
    # The last record that each operand or product is made from. Only earlier ones may be read.
    scaled = np.maximum(owners_of(_lengths(arrays.wp)) - columns, -1)
    made_from = np.concatenate([scaled, np.arange(zero), [-1]])
    return bool(
        len(arrays.sp) == rows
        and len(arrays.wp) in (columns, columns + len(arrays.cp))
        and np.isfinite(arrays.weights).all()
        and np.all(items < np.where(is_operand, products + zero + 1, rows))
        and np.all(made_from[items[is_operand]] < record[is_operand])
        and arrays.singles.dtype.kind in "iu"
        and np.all((arrays.singles >= 0) & (arrays.singles.astype(np.int64) < len(arrays.weights)))
    )


def compress(graph: object) -> CompressedArrays:
    """Store a `Graph`, or a matrix as it is, in the paper's six arrays. Nothing is lost.

    It searches for nothing, so run `optimize` first. After the preset "paper", the arrays have exactly the
    paper's format.
    """
    sum_list = two_term_sums(plain_sums_of(as_graph(graph)))
    columns, records, first_row = sum_list.columns, sum_list.shared, sum_list.first_row_term
    sources, weights, owners = sum_list.sources, sum_list.weights, sum_list.owners
    is_product = (sources < columns) | (np.abs(weights) != 1)
    weight_column, weight_values, product = number_pairs(sources[is_product], weights[is_product])
    item = len(weight_values) + sources - columns
    item[is_product] = product
    negated = ~is_product & (weights < 0)

    operands = np.full((records, 2), len(weight_values) + records)
    operands[owners[:first_row], ranks_within(owners[:first_row])] = np.where(negated, ~item, item)[
        :first_row
    ]
    scattered = first_row + np.flatnonzero(~is_product[first_row:])
    rows = owners[scattered] - records
    record_of = np.concatenate([np.repeat(np.arange(records), 2), sources[scattered] - columns])
    cse = np.concatenate([operands.ravel(), np.where(negated[scattered], ~rows, rows)])
    single = first_row + np.flatnonzero(is_product[first_row:])

    scales_sums = bool(np.any(weight_column >= columns))
    arrays = (
        weight_values,
        np.cumsum(np.bincount(weight_column, minlength=columns + records * scales_sums)),
        cse[np.argsort(record_of, kind="stable")],
        np.cumsum(np.bincount(record_of, minlength=records)),
        item[single],
        np.cumsum(np.bincount(owners[single] - records, minlength=sum_list.rows)),
    )
    return CompressedArrays((sum_list.rows, columns), sum_list.dtype, *map(narrowest, arrays))


def dense_bytes(matrix: Sparse) -> int:
    """With the narrowest type that fits, as for `nbytes`."""
    return int(matrix.shape[0] * matrix.shape[1] * narrowest(matrix.data).itemsize)


def csr_bytes(matrix: Sparse) -> int:
    return sum(narrowest(array).nbytes for array in (matrix.data, matrix.indices, matrix.indptr[1:]))


def two_term_sums(sum_list: SumList) -> SumList:
    """A record holds two operands, so a longer shared sum becomes a tree of records."""
    if np.any(sum_list.lengths[: sum_list.shared] == 1):  # a product or an alias needs no record
        sum_list = Draft(sum_list).finish(inline=False)
    while np.any(sum_list.lengths[: sum_list.shared] > 2):
        owners = sum_list.owners
        rank, length = ranks_within(owners), sum_list.lengths[owners]
        paired = (owners < sum_list.shared) & (length > 2) & (rank < length - length % 2)
        draft = Draft(sum_list, keep=~paired)
        pairs = draft.new_sums(int(np.count_nonzero(paired)) // 2)
        draft.add(np.repeat(pairs, 2), sum_list.sources[paired], sum_list.weights[paired])
        draft.add(owners[paired][::2], sum_list.columns + pairs, np.ones(len(pairs)))
        sum_list = draft.finish(inline=False)
    return sum_list


def _lengths(ends: Array) -> Array:
    return np.diff(ends.astype(np.int64), prepend=0)
