"""The entry point of networks, whose inputs and outputs are contiguous samples along a first axis.

A network's tile takes a table of the tensors' addresses and the number of its first sample. So the shared
drivers see an x that stays where it is, and a y of one byte a sample that begins at the address 0.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.jit.batches import Strided
from cse_compiler.backends.jit.descriptor import Field, Side, side_of
from cse_compiler.backends.jit.entry import (
    ALIGNED,
    DATA,
    DTYPE,
    FLAGS,
    NDIM,
    SHAPE,
    TYPE,
    WRITEABLE,
    EntryEmitter,
)
from cse_compiler.backends.jit.loader import process_symbol
from cse_compiler.backends.jit.range_check import range_check
from cse_compiler.base.arrays import Array, DType
from cse_compiler.base.errors import CompileError

_CONTIGUOUS = 1
_MOST_AXES = 64  # numpy's limit
_MOST_TENSORS = 1000


class _Port(IntEnum):
    """The words of one input or output."""

    DTYPE = 0
    SIZE = auto()
    BYTES = auto()
    OUTSIDE = auto()  # the range check, or 0
    BOUNDS = auto()
    AXES = auto()  # their number, with the first; the lengths of the others follow


_PORT_WORDS = _Port.AXES + _MOST_AXES


class TensorPort(NamedTuple):
    shape: tuple[int, ...]  # of one sample
    dtype: DType
    input_range: tuple[int, int] | None = None


class SampleInterface:
    """Its `words` follow the sides in the descriptor, and point into it."""

    def __init__(self, inputs: Sequence[TensorPort], outputs: Sequence[TensorPort], state: Array) -> None:
        if len(inputs) + len(outputs) > _MOST_TENSORS:
            raise CompileError(f"a network may have at most {_MOST_TENSORS} inputs and outputs")
        self._held = [state]
        self.words = [len(inputs), len(outputs), state.ctypes.data]
        for shape, dtype, span in (*inputs, *outputs):
            self._held.append(bounds := np.array(span or (), dtype))
            check = range_check(dtype).address("outside") if span else 0
            # The entry point knows types by identity, so these must be numpy's own single instances.
            identity, size = id(np.dtype(dtype.name)), math.prod(shape)
            own = [identity, size, size * dtype.itemsize, check, bounds.ctypes.data, len(shape) + 1]
            self.words += [*own, *shape, *[0] * _PORT_WORDS][:_PORT_WORDS]


class SampleEntryEmitter(EntryEmitter):
    """entry(x, ...) returns y, or a tuple of several. entry(x, ..., y, ...) fills those, and returns True."""

    def __init__(self, code: Function) -> None:
        self.table = code.stack(np.int64, _MOST_TENSORS + 1)
        self.ends = code.stack(np.int64, _MOST_TENSORS)
        super().__init__(code, _MOST_AXES)
        self.words = self.descriptor + (Field.SIDES + 2 * len(Side))

    def emit(self) -> None:
        code, inputs, outputs, given = self.code, self.words[0], self.words[1], self.code.index_argument(2)
        self._decline_unless(given.equals(inputs) | given.equals(inputs + outputs))
        batch, result = code.variable(code.index(0)), code.variable(code.index(id(True)))
        with self._ports(0, given) as (number, port):
            array = self._follow(code.pointer_argument(1, np.int64), number)
            length = self._check_array(array, port)
            self._decline_unless(number.equals(0) | length.equals(batch.value))
            batch.value, self.table[number] = length, array[DATA]
            self.ends[number] = array[DATA] + port[_Port.BYTES] * length
            with code.when(number >= inputs):
                self._check_output(array, number)
        with code.when(given.equals(inputs)):
            result.value = self._new_outputs(inputs, outputs, batch.value)
        with code.when(given.differs(inputs)):
            code.call_address(process_symbol("Py_IncRef"), result.value)
        self.table[inputs + outputs] = self.words[2]
        x_side, y_side = (side_of(self.descriptor + Field.SIDES, is_y) for is_y in (False, True))
        x = Strided(x_side, self.table.view(np.uint8), code.index(1), code.index(0))
        y = Strided(y_side, code.pointer_at(0), code.index(1), code.index(1))
        self._run(x, y, batch.value, code.pointer_at(result.value))
        code.builder.ret(result.value.raw)

    @contextmanager
    def _ports(self, first: Value | int, stop: Value) -> Iterator[tuple[Value, Pointer]]:
        with self.code.loop(first, stop, surely_runs=True) as number:
            yield number, self.words + (number * _PORT_WORDS + 3)

    def _check_array(self, array: Pointer, port: Pointer) -> Value:
        """Returns the number of samples."""
        code, flags = self.code, ALIGNED | _CONTIGUOUS
        self._decline_unless(array[TYPE].equals(id(np.ndarray)))
        usable = ((array + FLAGS).view(np.int32)[0] & flags).equals(flags)
        axes = code.index((array + NDIM).view(np.int32)[0])
        self._decline_unless(usable & array[DTYPE].equals(port[_Port.DTYPE]) & axes.equals(port[_Port.AXES]))
        shape = self._follow(array, SHAPE)
        with code.loop(1, axes) as axis:
            self._decline_unless(shape[axis].equals(port[axis + _Port.AXES]))
        self._decline_unless(shape[0] >= 1)
        with code.when(port[_Port.OUTSIDE].differs(0)):
            entries = port[_Port.SIZE] * shape[0]
            outside = code.call_address(port[_Port.OUTSIDE], port[_Port.BOUNDS], array[DATA], 0, 1, entries)
            self._decline_unless(outside.equals(0))
        return shape[0]

    def _check_output(self, array: Pointer, number: Value) -> None:
        """It must be writable, and overlap none of the arrays before it."""
        self._decline_unless(((array + FLAGS).view(np.int32)[0] & WRITEABLE).differs(0))
        with self.code.loop(0, number, surely_runs=True) as other:
            overlaps = (self.table[other] < self.ends[number]) & (self.table[number] < self.ends[other])
            self._decline_unless(~overlaps)

    def _new_outputs(self, inputs: Value, outputs: Value, batch: Value) -> Value:
        """The one array, or a tuple of several."""
        code, result, is_tuple = self.code, self.code.variable(self.code.index(0)), outputs.differs(1)
        with code.when(is_tuple):
            result.value = code.call_address(process_symbol("PyTuple_New"), outputs)
            with code.when(result.value.equals(0)):
                code.builder.ret(result.value.raw)
        with self._ports(inputs, inputs + outputs) as (number, port):
            array = self._new_output(port, batch, result.value)
            self.table[number] = array[DATA]
            with code.when(is_tuple):
                code.call_address(process_symbol("PyTuple_SetItem"), result.value, number - inputs, array)
            result.value = result.value.where(is_tuple, array.address())
        made: Value = result.value
        return made

    def _new_output(self, port: Pointer, batch: Value, held: Value) -> Pointer:
        self.new_shape[0] = batch
        with self.code.loop(1, port[_Port.AXES]) as axis:
            self.new_shape[axis] = port[axis + _Port.AXES]
        return self._new_array(port[_Port.DTYPE], port[_Port.AXES], held)
