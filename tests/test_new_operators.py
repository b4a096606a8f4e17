"""An operator is one class. These three exist only here, and the whole compiler must take them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytest
from test_model_passes import chain, numbers, optimized

import cse_compiler as cc
from cse_compiler.emulator import emulate
from cse_compiler.model import steps as s


@dataclass(frozen=True, eq=False)
class ExamplePrelu(s.Step):
    is_elementwise = True
    broadcast = ("slope",)
    slope: Any

    def result(self, x):
        self.require_float(x)
        self.require_broadcast(x)
        return x

    def evaluate(self, x):
        return np.where(x < 0, x * self.slope, x)

    def emit(self, code):
        with code.elements(self.slope) as (at, lanes, (slope,)):
            x = code.inputs[0].load(at, lanes)
            code.y[at] = (x * slope).where(x < 0, x)

    @property
    def rises(self):
        return bool(np.all(self.slope >= 0))


@dataclass(frozen=True, eq=False)
class ExampleMaximum(s.Step):
    arity = 2
    is_elementwise = True

    def result(self, a, b):
        self.require(a == b, "needs equal types")
        return a

    def evaluate(self, a, b):
        return np.maximum(a, b)

    def emit(self, code):
        with code.elements() as (at, lanes, _):
            code.y[at] = code.inputs[0].load(at, lanes).at_least(code.inputs[1].load(at, lanes))

    def with_constant(self, place, value):
        return s.Clip(value)


@dataclass(frozen=True, eq=False)
class ExampleFlip(s.Step):
    """Of the last axis."""

    only_moves = True

    def result(self, x):
        return x

    def evaluate(self, x):
        return x[..., ::-1]

    def emit(self, code):
        width = code.y_type.channels
        shape = code.y_type.size // width, width
        code.move(code.y, code.inputs[0] + (width - 1), shape, [width, 1], [width, -1])


SLOPES = np.float32([0.5, -2, 0.25, 4])
SWAP = s.Transpose((1, 0))


def network():
    """Its transposes cancel, and nothing reads channel 2. All its floats are exact."""
    model = chain((3, 5), "float32", s.Layer(numbers(4, 5)), SWAP)
    pair = model.add(ExamplePrelu(SLOPES[:, None]), model.output), model.add(s.Affine(-0.25, 1), model.output)
    tensor = model.add(ExampleMaximum(), *pair)
    for step in SWAP, s.Layer(numbers(20, 4) * [1, 1, 0, 1]), ExampleFlip():
        tensor = model.add(step, tensor)
    x = numbers(6, 3, 5, seed=1).astype(np.float32)
    sums = x @ numbers(4, 5).T
    hidden = np.maximum(np.where(sums < 0, sums * SLOPES, sums), 1 - sums / 4)
    return model.finish(tensor), x, (hidden @ (numbers(20, 4) * [1, 1, 0, 1]).T)[..., ::-1]


def test_they_are_evaluated_printed_and_saved(tmp_path):
    model, x, y = network()
    model.save(tmp_path / "model.csem")
    again = cc.load_model(tmp_path / "model.csem")
    assert np.array_equal(again.evaluate(x), y)
    assert "float32[4, 3] = example-prelu(transpose)" in str(again)


def test_transposes_pass_them_and_dead_channels_leave_them():
    model, x, _ = network()
    result = optimized(model, x, "layer example-prelu affine example-maximum layer example-flip")
    (prelu,) = (step for _, step in result.nx.nodes(data="step") if isinstance(step, ExamplePrelu))
    assert prelu.slope.tolist() == [0.5, -2, 4]


def test_they_run_in_the_jit_and_on_a_core():
    model, x, y = network()
    assert np.array_equal(cc.compile(model)(x), y)
    code = cc.emit(model, name="net", target="cortex-m4", backend="dense")
    assert np.array_equal(emulate(code, x[0]).y, y[0])


@pytest.mark.parametrize(
    ("slopes", "ops"), [(abs(SLOPES), "layer"), (SLOPES, "layer example-prelu pointwise")]
)
def test_only_a_monotonic_one_becomes_thresholds(slopes, ops):
    steps = s.Dequantize(0.25), s.Layer(np.ones((4, 1))), ExamplePrelu(slopes), s.Quantize(2, 0, -2, 1)
    optimized(chain(1, "int8", *steps), np.arange(-128, 128)[:, None], ops)


def test_a_move_joins_a_matrix_and_a_constant_joins_a_step():
    model = chain(5, "float32", ExampleFlip(), s.Layer(numbers(4, 5)), ExampleFlip())
    model.finish(model.add(ExampleMaximum(), model.add(s.Constant(SLOPES)), model.output))
    optimized(model, numbers(6, 5), "layer reshape")


def test_no_step_takes_the_name_under_which_another_is_saved():
    with pytest.raises(TypeError, match="another step named Clip"):
        type("Clip", (s.Step,), {})
