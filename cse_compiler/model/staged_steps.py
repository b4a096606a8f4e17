"""The steps that end in an output stage. In a stage, one number may stand for every channel."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import scipy.sparse

from cse_compiler.base.arrays import Array, DType, is_whole
from cse_compiler.base.errors import CompileError
from cse_compiler.ir.output_stage import ROUNDINGS, OutputStage
from cse_compiler.ir.stage_values import staged
from cse_compiler.model.step import FLOAT32, INT32, Step, TensorType
from cse_compiler.model.window import Window

_LIMITS = {"shift": (-31, 30)}


@dataclass(frozen=True, eq=False)
class Layer(Step):
    """y = stage(T·x) on the last axis, or on each patch of a window, ordered (row, column, channel).

    `matrix` may be given dense, and is kept as a scipy csr_array. Sums are float32 for a float x, else int32.
    """

    matrix: Any
    stage: OutputStage = field(default_factory=OutputStage)
    window: Window | None = None
    pad_value: float = 0

    def __post_init__(self) -> None:
        self.require(self.matrix.ndim == 2 and min(self.matrix.shape), "needs a matrix with rows and columns")
        matrix = scipy.sparse.csr_array(self.matrix, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        stage = _for_rows(self.stage, matrix.shape[0])
        self._set(matrix=matrix, stage=stage, pad_value=np.asarray(self.pad_value).item())

    def result(self, *inputs: TensorType) -> TensorType:
        (x,), (rows, columns) = inputs, self.matrix.shape
        self.require(x.shape, "needs an axis to sum over")
        outer, taps = (self.window.positions(x.shape), self.window.taps) if self.window else (x.shape[:-1], 1)
        self.require(columns == taps * x.shape[-1], f"has {columns} columns for {taps * x.shape[-1]} inputs")
        self.require(np.isfinite(self.matrix.data).all(), "has a weight that is not finite")
        if x.dtype != FLOAT32:
            self.require(is_whole(self.matrix.data), f"needs whole weights for {x.dtype} input")
            self.require(holds(x.dtype, self.pad_value), f"pads {x.dtype} with {self.pad_value}")
        return TensorType((*outer, rows), stage_type(self.stage, sum_type(x.dtype)))

    def evaluate(self, *inputs: Array) -> Array:
        (x,) = inputs
        if self.window:
            patches = self.window.patches(x, self.pad_value)
            x = patches.reshape(*patches.shape[:3], self.matrix.shape[1])
        wide = np.float64 if x.dtype == FLOAT32 else np.int64
        sums = (self.matrix.astype(wide) @ x.reshape(-1, x.shape[-1]).T.astype(wide)).T
        return staged(self.stage, sums.reshape(*x.shape[:-1], sums.shape[1]).astype(sum_type(x.dtype)))

    def details(self) -> str:
        window = f"; window {self.window}" if self.window else ""
        stage = f"; {self.stage}" if self.stage.steps else ""
        return "{}×{}, {} weights".format(*self.matrix.shape, self.matrix.nnz) + window + stage


@dataclass(frozen=True, eq=False)
class Pointwise(Step):
    """An output stage on the last axis. An integer x counts as an int32 sum."""

    stage: OutputStage

    def for_channels(self, channels: int) -> "Pointwise":
        return Pointwise(_for_rows(self.stage, channels))

    def result(self, *inputs: TensorType) -> TensorType:
        return TensorType(inputs[0].shape, stage_type(self.stage, sum_type(inputs[0].dtype)))

    def evaluate(self, *inputs: Array) -> Array:
        return _on_last_axis(self.stage, inputs[0])

    def details(self) -> str:
        return str(self.stage)


@dataclass(frozen=True, eq=False)
class QuantizedAdd(Step):
    """y = stage(first(a) + second(b)), in int32.

    For TFLite, `first` has scale 2**20, bias −zero point × 2**20, a multiplier and a shift.
    """

    arity: ClassVar[int] = 2
    first: OutputStage
    second: OutputStage
    stage: OutputStage

    def for_channels(self, channels: int) -> "QuantizedAdd":
        return QuantizedAdd(*(_for_rows(stage, channels) for stage in (self.first, self.second, self.stage)))

    def result(self, *inputs: TensorType) -> TensorType:
        a, b = inputs
        self.require(a.shape == b.shape and FLOAT32 not in (a.dtype, b.dtype), f"cannot add {a} and {b}")
        self.require(stage_type(self.first, INT32) == stage_type(self.second, INT32) == INT32, "adds int32")
        return TensorType(a.shape, stage_type(self.stage, INT32))

    def evaluate(self, *inputs: Array) -> Array:
        total = _on_last_axis(self.first, inputs[0]) + _on_last_axis(self.second, inputs[1])
        return _on_last_axis(self.stage, total)

    def details(self) -> str:
        return str(self.stage)


def sum_type(x_dtype: DType) -> DType:
    return FLOAT32 if x_dtype == FLOAT32 else INT32


def holds(dtype: DType, values: Any) -> bool:
    """Whether an integer type holds all these numbers."""
    array, limits = np.asarray(values), np.iinfo(dtype)
    return (
        array.dtype.kind in "iuf"
        and is_whole(array)
        and limits.min <= array.min().item()
        and array.max().item() <= limits.max
    )


def stage_type(stage: OutputStage, sums: DType) -> DType:
    """The type of y, once each step is known to suit the kind of number that reaches it."""
    y_dtype, is_float = sums if stage.dtype is None else stage.dtype, sums == FLOAT32
    _require((stage.multiplier is None) == (stage.shift is None), "needs a multiplier and a shift together")
    _require(stage.multiplier is None or not is_float, "has a multiplier for floats")
    _require(stage.rounding in (None, *ROUNDINGS), f"has the unknown rounding {stage.rounding!r}")
    for name in stage.steps:
        is_float = name in ("factor", "addend", "divisor") or (is_float and name != "rounding")
        if name != "rounding":
            values = getattr(stage, name)
            _require(values.size and values.dtype.kind in "iuf", f"has no numbers for its {name}")
            _require(not np.isnan(values).any(), f"has NaN in its {name}")
            low, high = _LIMITS.get(name, (-(2**31), 2**31 - 1))
            fits = is_float or (
                is_whole(values) and low <= values.min().item() <= values.max().item() <= high
            )
            _require(fits, f"needs whole numbers from {low} to {high} for its {name}")
        if name == "thresholds":
            is_float = y_dtype == FLOAT32
    _require(y_dtype == FLOAT32 or not is_float, f"needs a rounding to end as {y_dtype}")
    if stage.low is not None and stage.high is not None:
        _require(np.all(stage.low <= stage.high), "has an empty clamp")
    return y_dtype


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise CompileError(f"an output stage {otherwise}")


def _for_rows(stage: OutputStage, rows: int) -> OutputStage:
    try:
        return stage.for_rows(rows)
    except (ValueError, IndexError):
        raise CompileError(f"an output stage needs one number, or one for each of {rows} channels") from None


def _on_last_axis(stage: OutputStage, x: Array) -> Array:
    totals = x.astype(sum_type(x.dtype))
    return staged(stage, totals if x.ndim > 1 else totals[:, None]).reshape(x.shape)
