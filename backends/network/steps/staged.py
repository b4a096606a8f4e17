"""Steps that are output stages without a matrix."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from cse_compiler.backends.codegen.values import Value
from cse_compiler.backends.network.routine import Routine
from cse_compiler.backends.network.steps.loops import nest, repeats_for, runs
from cse_compiler.ir.output_stage import OutputStage
from cse_compiler.ir.ranges import Interval
from cse_compiler.ir.stage_values import staged_wide
from cse_compiler.model.staged_steps import sum_type
from cse_compiler.model.step import FLOAT32, INT32

_ANY = Interval.of_type(INT32)


def pointwise(code: Routine) -> None:
    with _channels(code, code.step.stage) as (at, channel, lanes, (stage,)):
        code.y[at] = _staged_input(code, 0, stage, at, channel, lanes)


def quantized_add(code: Routine) -> None:
    step = code.step
    spans = [
        _after(stage, _input_range(code, number)) for number, stage in enumerate((step.first, step.second))
    ]
    span = Interval(spans[0].low + spans[1].low, spans[0].high + spans[1].high)
    with _channels(code, step.first, step.second, step.stage) as (at, channel, lanes, stages):
        a, b = (_staged_input(code, number, stages[number], at, channel, lanes) for number in (0, 1))
        code.y[at] = code.staged(stages[2], channel, a + b, _after(_linear(step.stage), span).magnitude)


@contextmanager
def _channels(code: Routine, *stages: OutputStage) -> Iterator[tuple[Value, Value, int, list[OutputStage]]]:
    """Runs over y: the place, its row of the stages, the lanes, and the stages that have such rows."""
    count, width = math.prod(code.y_type.shape), math.prod(code.y_type.shape[-1:])
    if all(np.all(array == array[0]) for stage in stages for array in stage.arrays.values()):
        times, width = 1, count
    else:
        times = repeats_for(code, count // width, width)
        width *= times
    with nest(code, [count // width], [width]) as (first,), runs(code, width) as (channel, lanes):
        yield first + channel, channel, lanes, [_repeated(stage, times) for stage in stages]


def _repeated(stage: OutputStage, times: int) -> OutputStage:
    parts: dict[str, Any] = {name: np.concatenate([array] * times) for name, array in stage.arrays.items()}
    return replace(stage, **parts)


def _staged_input(
    code: Routine, number: int, stage: OutputStage, at: Value, channel: Value, lanes: int
) -> Value:
    x = code.inputs[number]
    span = _ANY if x.dtype == FLOAT32 else _after(_linear(stage), _input_range(code, number))
    return code.staged(stage, channel, x.load(at, lanes).to(sum_type(x.dtype)), span.magnitude)


def _input_range(code: Routine, number: int) -> Interval:
    return code.model.range(code.model.inputs(code.name)[number])


def _linear(stage: OutputStage) -> OutputStage:
    return OutputStage(stage.scale, stage.bias)


def _after(stage: OutputStage, span: Interval) -> Interval:
    """Bounds an integer stage's results. Each step is monotonic unless it wraps, so the ends tell."""
    if not span.fits(INT32):
        return _ANY
    if stage.shift is not None:
        room = _after(_linear(stage), span).magnitude << max(0, int(stage.shift.max()))
        if room > _ANY.high:
            return _ANY
    ends = staged_wide(stage, np.array(span)[:, None])
    found = Interval(int(ends.min()), int(ends.max()))
    return found if found.fits(INT32) else _ANY
