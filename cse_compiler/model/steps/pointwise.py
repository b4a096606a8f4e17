"""The steps that are output stages without a matrix. The rows of their stages are the channels of y."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from cse_compiler.base.arrays import Array, DType
from cse_compiler.ir.output_stage import STEPS, OutputStage
from cse_compiler.ir.stage_values import staged
from cse_compiler.model.linear_form import FittedForm, fitted_form
from cse_compiler.model.numbers import shrunk, sum_type
from cse_compiler.model.stages import for_rows, stage_bounds, stage_type
from cse_compiler.model.step import FLOAT32, INT32, Code, Step, TensorType

_REPAYS_A_FORM = 256  # entries


class _Stages(Step):
    """A step whose fields are all output stages."""

    is_elementwise = True
    stage: OutputStage

    def details(self) -> str:
        return str(self.stage)

    def for_channels(self, channels: int) -> Self:
        return self._with_each(lambda stage: for_rows(stage, channels))

    def rearranged(self, shape: tuple[int, ...], move: Callable[[Array], Array]) -> Step | None:
        """None if the channels differ, and would leave the last axis."""
        if self._is_uniform:
            return self._with_each(lambda stage: stage.of_rows(slice(1)))
        rows = shrunk(move(np.broadcast_to(np.arange(shape[-1]), shape)))
        return self._with_each(lambda stage: stage.of_rows(rows.ravel())) if rows.ndim <= 1 else None

    @property
    def ignores_layout(self) -> bool:
        return self._is_uniform

    @property
    def _is_uniform(self) -> bool:
        return all(np.all(one == one[0]) for stage in vars(self).values() for one in stage.arrays.values())

    def _with_each(self, change: Callable[[OutputStage], Any]) -> Self:
        return replace(self, **{name: change(stage) for name, stage in vars(self).items()})

    @contextmanager
    def _runs(self, code: Code) -> Iterator[tuple[Any, Any, int, Self]]:
        """Loops over y. Gives the place, its row of the stages, the lanes, and a step that has such rows.

        Where pixels have too few channels to fill vectors, several count as one, so the rows repeat.
        """
        count, channels = code.y_type.size, code.y_type.channels
        times = 1 if self._is_uniform else code.repeats_for(count // channels, channels)
        width = count if self._is_uniform else channels * times
        step = self._with_each(lambda stage: stage.of_rows(np.tile(np.arange(channels), times)))
        with code.nest([count // width], [width]) as (first,), code.runs(width) as (row, lanes):
            yield first + row, row, lanes, step


@dataclass(frozen=True, eq=False)
class Pointwise(_Stages):
    """An output stage on the last axis. An integer x counts as an int32 sum."""

    has_stage = widens = True
    stage: OutputStage

    def result(self, *inputs: TensorType) -> TensorType:
        return TensorType(inputs[0].shape, stage_type(self.stage, sum_type(inputs[0].dtype)))

    def evaluate(self, *inputs: Array) -> Array:
        return _on_last_axis(self.stage, inputs[0])

    def emit(self, code: Code) -> None:
        (x,), (bounds,) = code.inputs, code.x_bounds
        with self._runs(code) as (at, row, lanes, step):
            code.y[at] = code.staged(step.stage, row, x.load(at, lanes).to(sum_type(x.dtype)), bounds)

    @property
    def is_monotonic(self) -> bool:
        """Counting thresholds is. Other stages may wrap."""
        return self.stage.thresholds is not None and set(self.stage.steps) <= {"thresholds", "step", "offset"}

    @property
    def rises(self) -> bool:
        return self.is_monotonic and (self.stage.step is None or self.stage.step.min() > 0)

    def bounds(self, x: TensorType, y: TensorType, *inputs: Array) -> Array:
        return stage_bounds(self.stage, inputs[0], x.dtype, y.dtype)

    def folded_into(self, stage: OutputStage, dtype: DType, float_sums: bool) -> OutputStage | None:
        """A stage runs its steps in a fixed order, so all of this one's must come after those of `stage`."""
        first, second = stage.steps, self.stage.steps
        if dtype != (FLOAT32 if float_sums else INT32) or not set(first) <= {
            "scale",
            "bias",
            "factor",
            "addend",
        }:
            return None
        if not second or (first and STEPS.index(first[-1]) >= STEPS.index(second[0])):
            return None
        return replace(self.stage, **{name: getattr(stage, name) for name in first})


@dataclass(frozen=True, eq=False)
class _QuantizedPair(_Stages):
    """y = stage(first(a) combined with second(b)), in int32. a and b are broadcast against each other."""

    arity = 2
    first: OutputStage
    second: OutputStage
    stage: OutputStage

    def combined(self, a: Any, b: Any) -> Any:
        """Of numpy's arrays, or of values of the code."""
        raise NotImplementedError

    def result(self, *inputs: TensorType) -> TensorType:
        a, b = inputs
        self.require(FLOAT32 not in (a.dtype, b.dtype), f"cannot combine {a} and {b}")
        self.require(a.shape == b.shape or self._is_uniform, "broadcasts only if its channels are alike")
        self.require(stage_type(self.first, INT32) == stage_type(self.second, INT32) == INT32, "needs int32")
        return TensorType(self.common_shape(a, b), stage_type(self.stage, INT32))

    def evaluate(self, *inputs: Array) -> Array:
        a, b = np.broadcast_arrays(*inputs)
        return _on_last_axis(
            self.stage, self.combined(_on_last_axis(self.first, a), _on_last_axis(self.second, b))
        )

    def emit(self, code: Code) -> None:
        with self._pairs(code) as (at, _, exactly):
            code.y[at] = exactly()

    def bounds(self, x: TensorType, y: TensorType, *inputs: Array) -> Array:
        return stage_bounds(self.stage, self._total_bounds(*inputs), INT32, y.dtype)

    @contextmanager
    def _pairs(self, code: Code) -> Iterator[tuple[Any, list[Any], Callable[[], Any]]]:
        """Loops over y. Gives the place, a and b, and a function that emits their result."""

        def exactly() -> Any:
            sides = zip((step.first, step.second), pair, code.x_bounds, strict=True)
            total = self.combined(*(code.staged(stage, row, x, ends) for stage, x, ends in sides))
            return code.staged(step.stage, row, total, step._total_bounds(*code.x_bounds))

        if code.x_types[0].shape == code.x_types[1].shape:
            with self._runs(code) as (at, row, lanes, step):
                yield at, (pair := [x.load(at, lanes).to(INT32) for x in code.inputs]), exactly
        else:
            row, step = 0, self
            with code.operands() as (at, _, values):
                yield at, (pair := [value.to(INT32) for value in values]), exactly

    @np.errstate(invalid="ignore")
    def _total_bounds(self, a: Array, b: Array) -> Array:
        corners = np.array(
            [
                self.combined(one, other)
                for one in stage_bounds(self.first, a)
                for other in stage_bounds(self.second, b)
            ]
        )
        return np.where(np.isfinite(corners).all(0), [corners.min(0), corners.max(0)], [[-np.inf], [np.inf]])


@dataclass(frozen=True, eq=False)
class QuantizedMultiply(_QuantizedPair):
    """For TFLite, `first` and `second` take off the zero points."""

    def combined(self, a: Any, b: Any) -> Any:
        return a * b


@dataclass(frozen=True, eq=False)
class QuantizedAdd(_QuantizedPair):
    """For TFLite, `first` has scale 2**20, bias −zero point × 2**20, a multiplier and a shift."""

    def combined(self, a: Any, b: Any) -> Any:
        return a + b

    def emit(self, code: Code) -> None:
        if code.for_size or (form := self._linear_form(code)) is None:
            return super().emit(code)
        with self._pairs(code) as (at, (a, b), exactly):
            total = a * form.first + (b * form.second + form.constant)
            code.y[at] = code.clamped(total >> form.shift, form.low, form.high).to(code.y.dtype)
            if form.doubtful:
                with code.when((total & form.doubtful).equals(0).total(), is_rare=True):
                    code.y[at] = exactly()

    def _linear_form(self, code: Code) -> FittedForm | None:
        """For bytes, if every channel is treated alike and the tensor repays the second form's code."""
        are_bytes = all(one.dtype.itemsize == 1 for one in (*code.x_types, code.y_type))
        if not (are_bytes and self._is_uniform and code.y_type.size >= _REPAYS_A_FORM):
            return None
        one = self._with_each(lambda stage: stage.of_rows(slice(1)))
        a, b = np.meshgrid(*(np.arange(ends.min(), ends.max() + 1, dtype=np.int32) for ends in code.x_bounds))
        return fitted_form(a, b, one.evaluate(a, b), [one.first, one.second], one.stage)


def _on_last_axis(stage: OutputStage, x: Array) -> Array:
    totals = x.astype(sum_type(x.dtype))
    return staged(stage, totals if x.ndim > 1 else totals[:, None]).reshape(x.shape)
