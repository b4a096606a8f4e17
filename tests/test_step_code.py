"""The code of each step but a layer, against numpy: in the JIT between guard pages, and on emulated cores."""

import ctypes
import mmap

import llvmlite.binding as llvm
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from llvmlite import ir
from support import RUNNABLE, needs, random_input, run

from cse_compiler import CompileError, emit
from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.machine import target_machine
from cse_compiler.backends.network.step_routine import StepRoutine
from cse_compiler.backends.targets import find_target
from cse_compiler.ir.output_stage import ROUNDINGS, OutputStage
from cse_compiler.model import steps
from cse_compiler.model.graph import Model
from cse_compiler.model.linear_form import fitted_form
from cse_compiler.model.steps.activation import FORMULAS

INTEGERS = ["int8", "uint8", "int16", "uint16", "int32"]
EXTREMES = [np.inf, -np.inf, np.nan, 3e38, -3e38, 88.8, -88.8, -103.5, -104.5, 1e-42, 0, 0.5, -0.5, 2.5]
CORES = ["cortex-m4", "cortex-m0"]


def module_of(step, inputs, target):
    """run(x, y), where x has the inputs one after the other."""
    model = Model(inputs.shape[1:], inputs.dtype)
    routine = StepRoutine(model, model.add(step, *[model.input] * step.arity), target)
    routine.step.emit(routine)
    data = ir.GlobalVariable(routine.module, ir.ArrayType(ir.IntType(8), len(routine.memory.data)), "data")
    data.initializer, data.global_constant = ir.Constant(data.value_type, routine.memory.data), True
    data.linkage, data.align = "internal", 64
    code = Function(routine.module, "run", "pp", target.index_type)
    x, y = code.pointer_argument(0), code.pointer_argument(1)
    code.call(
        routine.finish(), y, code.pointer(data), y, *(x + n * inputs[0].nbytes for n in range(step.arity))
    )
    code.finish()
    routine.raw.linkage, routine.module.triple = "internal", target.triple
    return str(routine.module), routine.y_type


def guarded(shape, dtype, at_the_end):
    size, page = int(np.prod(shape)) * dtype.itemsize, mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, (size // page + 3) * page), np.uint8)
    for guard in memory[:page], memory[-page:]:
        assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(guard.ctypes.data), ctypes.c_size_t(page), 0) == 0
    inside = memory[page:-page]
    inside[:] = 0xA5
    return (inside[-size:] if at_the_end else inside[:size]).view(dtype).reshape(shape)


def results(step, inputs, name):
    target = find_target(name)
    text, y_type = module_of(step, inputs, target)
    if name in CORES:
        emulator = pytest.importorskip("cse_compiler.emulator", exc_type=CompileError)
        code = target.generate(text, "object")
        yield emulator.emulate_function(code, name, "run", inputs, *y_type, offset=1, strict=True).y
        return
    machine = target_machine(target.machine(jit=True))
    with llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine) as engine:
        engine.finalize_object()
        call = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(engine.get_function_address("run"))
        for at_the_end in False, True:
            x, y = guarded(inputs.shape, inputs.dtype, at_the_end), guarded(*y_type, at_the_end)
            x[:] = inputs
            call(x.ctypes.data, y.ctypes.data)
            yield y


def check(step, inputs, target):
    with np.errstate(all="ignore"):
        expected = step.evaluate(*(one[None] for one in inputs))[0]
    for y in results(step, inputs, target):
        assert y.dtype == expected.dtype
        if isinstance(step, steps.Sigmoid | steps.Softmax):
            np.testing.assert_allclose(y, expected, rtol=4 * np.finfo(np.float32).eps, atol=3e-45)
        elif isinstance(step, steps.Activation | steps.LogSoftmax | steps.Normalize):
            np.testing.assert_allclose(y, expected, rtol=2e-5, atol=2e-6)
        elif isinstance(step, steps.Pool) and y.dtype.kind == "f" and step.kind != "max":
            np.testing.assert_allclose(y, expected, rtol=1e-5, atol=1e-4)
        else:
            np.testing.assert_array_equal(y, expected)


class Case:
    """Each method gives a step and its input's type."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.shape = (
            *self.random.integers(1, 6, self.pick([0, 1, 2, 2, 3])),
            self.pick([1, 3, 8, 19, 37, 70]),
        )

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def numbers(self, low, high):
        """Of a shape that broadcasts."""
        shape = [self.pick([1, size]) for size in self.shape[self.random.integers(len(self.shape)) :]]
        return self.random.integers(low, high, shape)

    def rows(self, low, high):
        return self.random.integers(low, high, self.pick([1, self.shape[-1]]))

    def requantization(self, shifts, **more):
        rounds_twice = self.pick([True, False])
        return OutputStage(
            multiplier=self.rows(2**30, 2**31), shift=self.rows(*shifts), rounds_twice=rounds_twice, **more
        )

    def inputs(self, step, dtype):
        x = random_input((step.arity, *self.shape), dtype, self.random.integers(99))
        if dtype == "float32" and not isinstance(step, steps.Normalize):
            x *= self.pick([1, 20])
            x.flat[self.random.integers(x.size, size=2)] = self.random.choice(EXTREMES, 2)
        return x

    def add(self):
        return steps.Add(), "float32"

    def pair(self):
        extreme = steps.Extreme(self.pick(["maximum", "minimum"]))
        compare = steps.Compare(self.pick(["<", "<=", "==", ">=", ">"]))
        step = self.pick([steps.Multiply(), steps.Divide(), extreme, compare])
        return step, self.pick(["float32", *INTEGERS[:3] * (step in (extreme, compare))])

    def prelu(self):
        return steps.Activation("leaky-relu", self.numbers(-9, 9) / 7), "float32"

    def rows_of_floats(self):
        return self.pick([steps.LogSoftmax(), *map(steps.Normalize, ["rms", "l1", "l2", "max"])]), "float32"

    def arg_max(self):
        return steps.ArgMax(
            np.arange(self.shape[-1], dtype=np.int32) * 3, self.pick([False, True])
        ), self.pick([*INTEGERS, "float32"])

    def gather(self):
        def indices(size):
            whole = np.arange(size)
            return self.pick([whole, whole[::-2], whole[size // 2 :], self.random.integers(size, size=5)])

        return steps.Gather(tuple(map(indices, self.shape))), self.pick(["int8", "int16", "float32"])

    def concatenate(self):
        step = steps.Concatenate(self.random.integers(len(self.shape)), self.pick([2, 3]))
        return step, self.pick(["int8", "int16", "float32"])

    def quantized_multiply(self):
        sides = [OutputStage(bias=self.rows(-128, 128)) for _ in "ab"]
        last = self.requantization((-9, -5), offset=-7, low=-128, high=127, dtype="int8")
        return steps.QuantizedMultiply(*sides, last).for_channels(self.shape[-1]), self.pick(INTEGERS[:2])

    def affine(self):
        return steps.Affine(self.numbers(-9, 9) / 7, self.numbers(-9, 9) / 3), "float32"

    def clip(self):
        low, high = self.pick([None, self.numbers(-90, 3)]), self.pick([None, self.numbers(3, 200)])
        return steps.Clip(low, high), self.pick([*INTEGERS, "float32", "float32"])

    def quantize(self):
        dtype, low, high = self.pick([("int8", -128, 127), ("uint8", 0, 15), ("int16", -999, 999)])
        scale = self.numbers(1, 9) / 8
        return steps.Quantize(scale, self.numbers(0, 9), low, high, self.pick(ROUNDINGS), dtype), "float32"

    def dequantize(self):
        return steps.Dequantize(self.numbers(1, 99) / 77, self.numbers(-128, 128)), self.pick(INTEGERS)

    def lookup(self):
        table = random_input(256, self.pick(["int8", "uint8", "float32"]))
        return steps.Lookup(table), self.pick(INTEGERS[:2])

    def sigmoid(self):
        return steps.Sigmoid(), "float32"

    def softmax(self):
        return steps.Softmax(), "float32"

    def quantized_softmax(self):
        table = np.geomspace(2**31 - 1, 2**10, self.pick([1, 30, 256]))
        return steps.QuantizedSoftmax(np.rint(table).astype(np.int32)), self.pick(["int8", "uint8"])

    def pointwise(self):
        dtype = self.pick([*INTEGERS, "float32"])
        if dtype == "float32" or self.pick([False, False, True]):
            stage = OutputStage(
                thresholds=np.sort(self.random.integers(-40, 40, (self.shape[-1], 3))), dtype="int8"
            )
        else:
            bias = None if dtype == "int32" else self.rows(-99, 99)
            stage = self.requantization((-9, 0), bias=bias, offset=3, low=-128, high=127, dtype="int8")
        return steps.Pointwise(stage).for_channels(self.shape[-1]), dtype

    def quantized_add(self):
        sides = [self.requantization((-3, 0), scale=2**20, bias=self.rows(-128, 128) << 20) for _ in "ab"]
        last = self.requantization((-21, -18), offset=-7, low=-128, high=127, dtype="int8")
        return steps.QuantizedAdd(*sides, last).for_channels(self.shape[-1]), self.pick(INTEGERS[:2])

    def pool(self):
        self.shape = (*self.random.integers(5, 8, 2), self.shape[-1])
        size, strides, dilation = (self.random.integers(1, most, 2) for most in (4, 4, 3))
        pads = [self.random.integers(0, one, 2) * self.pick([0, 1]) for one in size]
        kind, dtype = self.pick(["max", "average", "sum"]), self.pick([*INTEGERS, "float32", "float32"])
        return steps.Pool(kind, steps.Window(size, strides, dilation, pads), self.pick([False, True])), dtype

    def pad(self):
        pads = [self.random.integers(0, 3, 2) * self.pick([0, 1]) for _ in self.shape]
        return steps.Pad(pads, self.pick([0, 7])), self.pick([*INTEGERS, "float32"])

    def transpose(self):
        self.shape = tuple(
            self.random.permutation([*self.shape[-3:], self.pick([1, 2, 20, 90][: 5 - len(self.shape)])])
        )
        return steps.Transpose(self.random.permutation(len(self.shape))), self.pick(
            ["int8", "int16", "float32"]
        )


KINDS = (
    "add affine clip quantize dequantize lookup sigmoid softmax pointwise quantized_add pool pad transpose"
    " quantized_softmax pair prelu rows_of_floats arg_max gather concatenate quantized_multiply"
)


@pytest.mark.parametrize("kind", KINDS.split())
@pytest.mark.parametrize(
    "targets", [RUNNABLE, pytest.param(CORES, marks=needs("arm-none-eabi-gcc"))], ids=["jit", "cores"]
)
@settings(max_examples=settings().max_examples // 7)
@given(seed=st.integers(0, 2**32))
def test_a_step_agrees_with_numpy(kind, targets, seed):
    case = Case(seed)
    step, dtype = getattr(case, kind)()
    check(step, case.inputs(step, dtype), case.pick(targets))


@pytest.mark.parametrize("target", RUNNABLE)
def test_exponentials_over_their_whole_range(target):
    x = np.append(np.linspace(-110, 110, 20_001), EXTREMES).astype(np.float32)
    check(steps.Sigmoid(), x[None], target)
    check(steps.Softmax(), np.stack([x, np.full_like(x, 0.3)], axis=1)[None], target)


@pytest.mark.parametrize("kind", FORMULAS)
@pytest.mark.parametrize("target", [RUNNABLE[0], RUNNABLE[-1], "cortex-m4"])
def test_a_function_over_its_whole_range(kind, target):
    sizes = np.geomspace(1e-30, 1e3, 300)
    x = np.concatenate([np.linspace(-12, 12, 301), sizes, -sizes, [0, np.nan]]).astype(np.float32)
    check(steps.Activation(kind, 0.75, 1.25), x[None], target)


def classifier():
    """From floats to floats, with a depthwise layer, a pool and a softmax."""
    model, weights = (
        Model((5, 4, 6), "float32"),
        random_input((6, 54), "int8") * np.tile(np.eye(6, dtype=int), 9),
    )
    stage = OutputStage(multiplier=2**30, shift=-6, low=-128, high=127, dtype="int8")
    tensor = model.input
    for step in (
        steps.Quantize(0.02),
        steps.Layer(weights, stage, steps.Window((3, 3), pads=((1, 1), (1, 1)))),
        steps.Pad(((1, 0), (0, 2), (0, 0))),
        steps.Pool("average", steps.Window((3, 3), (3, 3))),
        steps.Transpose((2, 0, 1)),
        steps.Dequantize(0.1),
        steps.Softmax(),
    ):
        tensor = model.add(step, tensor)
    return model.finish(tensor), random_input((1, 5, 4, 6), "float32")


@needs("arm-none-eabi-gcc")
@pytest.mark.parametrize("target", CORES)
def test_firmware_links_a_network_with_libgcc_alone(tmp_path, target):
    emulator = pytest.importorskip("cse_compiler.emulator", exc_type=CompileError)
    model, x = classifier()
    emit(model, tmp_path / "net.o", name="net", target=target, backend="dense")
    (tmp_path / "main.c").write_text(
        '#include "net.h"\nvoid start(const float *x, float *y) { net(x, y); }\n'
    )
    flags = ["-ffreestanding", "-Wall", "-Werror", "-nostdlib", "-e", "start", "-Wl,-z,noexecstack"]
    run(
        *emulator.loader.cross_compiler(find_target(target).core),
        *flags,
        "main.c",
        "net.o",
        "-lgcc",
        "-o",
        "linked",
        cwd=tmp_path,
    )
    y = emulator.emulate_function(
        (tmp_path / "linked").read_bytes(), target, "start", x, *model.type(model.output)
    ).y
    np.testing.assert_allclose(y, model.evaluate(x)[0], rtol=1e-6)


@needs("cc")
def test_a_native_network_needs_no_library(tmp_path):
    model, x = classifier()
    emit(model, tmp_path / "net.o", name="net", backend="dense")
    run("cc", "-shared", "-nostdlib", "-Wl,--no-undefined", "net.o", "-o", "net.so", cwd=tmp_path)
    y = np.empty(*model.type(model.output))
    ctypes.CDLL(str(tmp_path / "net.so")).net(x.ctypes, y.ctypes)
    np.testing.assert_allclose(y, model.evaluate(x)[0], rtol=1e-6)


@pytest.mark.parametrize("target", ["host", "cortex-m4"])
@pytest.mark.parametrize("counts_pads", [False, True])
@pytest.mark.parametrize("dtype", ["int8", "float32"])
def test_averages_at_the_borders(dtype, counts_pads, target):
    step = steps.Pool("average", steps.Window((2, 3), pads=((1, 1), (2, 1))), counts_pads)
    check(step, random_input((1, 3, 4, 19), dtype), target)


@pytest.mark.parametrize("target", ["host", *CORES])
@pytest.mark.parametrize(
    ("multipliers", "low", "has_doubts"),
    [
        ((2**30, 1_663_821_439, 1_098_017_566), -128, True),
        ((2**30, 2**30, 2**30), 3, False),
        ((2**30, 2**30, 2**30), -128, None),
    ],
    ids=["near a step", "ties after a relu", "negative ties"],
)
def test_a_quantized_addition_of_every_pair(multipliers, low, has_doubts, target):
    first, second, last = multipliers
    sides = [OutputStage(scale=2**20, bias=5 << 20, multiplier=one, shift=-1) for one in (first, second)]
    stage = OutputStage(multiplier=last, shift=-18, offset=3, low=low, high=127, dtype="int8")
    step = steps.QuantizedAdd(*sides, stage).for_channels(1)
    pairs = np.stack(np.meshgrid(*[np.arange(-128, 128, dtype=np.int8)] * 2)).reshape(2, -1, 1)
    form = fitted_form(*pairs, step.evaluate(*pairs), [step.first, step.second], step.stage)
    assert (form and bool(form.doubtful)) == has_doubts
    check(step, pairs, target)
    if has_doubts:  # its branch must also survive the joining of routines
        model = Model(pairs.shape[1:], "int8")
        assert emit(model.finish(model.add(step, model.input, model.input)), target=target).object
