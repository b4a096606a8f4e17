"""Emits the CPython function entry(x, out) that all kernels share.

It takes only arrays that it can use as they are. For anything else it returns None, and Python takes over.

ctypes would be simpler, but its call costs more than a small kernel.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.values import Pointer, Value, llvm_type
from cse_compiler.backends.jit.batches import Strided
from cse_compiler.backends.jit.descriptor import Field, Side, side_of
from cse_compiler.backends.jit.dispatch import STRETCH_WORDS, dispatch
from cse_compiler.backends.jit.loader import LoadedCode, process_symbol
from cse_compiler.base.arrays import Array

EntryPoint = Callable[..., Any]

_WORD = np.dtype(np.int64)
# Words of numpy's PyArrayObject, which is part of its stable ABI. The type is the object header's last word.
TYPE = object.__basicsize__ // 8 - 1
DATA, NDIM, SHAPE, _STRIDES, _BASE, DTYPE, FLAGS = range(TYPE + 1, TYPE + 8)
ALIGNED, WRITEABLE = 0x100, 0x400
_NEW_FROM_DESCR = 94  # in numpy's C API table
_METH_FASTCALL = 0x80


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("code", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def bind_entry(descriptor: Array, emitter: Callable[[Function], "EntryEmitter"]) -> EntryPoint:
    signature = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    entry: EntryPoint = signature(process_symbol("PyCFunction_NewEx"))(
        ctypes.addressof(_shared(emitter)[0]), descriptor, None
    )
    return entry


@cache
def _shared(emitter: Callable[[Function], "EntryEmitter"]) -> tuple[_MethodDefinition, LoadedCode]:
    module = ir.Module("entry")
    emitter(Function(module, "entry", "ppi", _WORD, llvm_type(_WORD))).emit()
    code = LoadedCode.of(module)
    made = _MethodDefinition(b"entry", code.address("entry"), _METH_FASTCALL, None), code
    # Bound entries point into these until the process ends, even if two threads raced to make them.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(made))
    return made


def _numpy(slot: int) -> int:
    signature = ctypes.PYFUNCTYPE(ctypes.POINTER(ctypes.c_void_p), ctypes.py_object, ctypes.c_char_p)
    core: Any = np._core  # type: ignore[attr-defined, unused-ignore]
    return int(
        signature(process_symbol("PyCapsule_GetPointer"))(core._multiarray_umath._ARRAY_API, None)[slot]
    )


class EntryEmitter:
    def __init__(self, code: Function, most_axes: int = 2) -> None:
        self.code = code
        self.new_shape = code.stack(_WORD, most_axes)
        self.stretch = code.stack(_WORD, STRETCH_WORDS)
        self.descriptor = self._follow(code.pointer_argument(0, _WORD), DATA)

    def emit(self) -> None:
        code, descriptor = self.code, self.descriptor
        self._decline_unless(code.index_argument(2).equals(2))
        x_object, out_object = (
            self._follow(code.pointer_argument(1, _WORD), position) for position in (0, 1)
        )
        x_side, y_side = (side_of(descriptor + Field.SIDES, is_y) for is_y in (False, True))
        dimensions, batch = self._check(x_object, x_side, ALIGNED)
        x, x_end = self._operand(x_object, x_side, dimensions, batch, checked=True)
        self._check_range(x, batch)

        result = code.variable(out_object)
        has_out = out_object.address().differs(id(None))
        with code.when(has_out):
            out_dimensions, out_batch = self._check(out_object, y_side, ALIGNED | WRITEABLE)
            self._decline_unless(out_dimensions.equals(dimensions) & out_batch.equals(batch))
            out, out_end = self._operand(out_object, y_side, dimensions, batch, checked=True)
            self._decline_unless(~((x.data < out_end) & (out.data < x_end)))
            code.call_address(process_symbol("Py_IncRef"), out_object)
        with code.when(~has_out):
            self.new_shape[0], self.new_shape[1] = y_side[Side.LENGTH], batch
            result.value = self._new_array(y_side[Side.DTYPE], dimensions)
        y, _ = self._operand(result.value, y_side, dimensions, batch, checked=False)
        self._run(x, y, batch, result.value)
        code.builder.ret(result.value.address().raw)

    def _follow(self, words: Pointer, position: Value | int) -> Pointer:
        return self.code.pointer_at(words[position], _WORD)

    def _decline_unless(self, condition: Value) -> None:
        with self.code.when(~condition):
            self.code.call_address(process_symbol("Py_IncRef"), id(None))
            self.code.builder.ret(self.code.index(id(None)).raw)

    def _check(self, array: Pointer, side: dict[Side, Value], flags: int) -> tuple[Value, Value]:
        """Returns the number of dimensions and the batch."""
        self._decline_unless(array[TYPE].equals(id(np.ndarray)))
        dimensions = self.code.index((array + NDIM).view(np.int32)[0])
        usable = ((array + FLAGS).view(np.int32)[0] & flags).equals(flags)
        self._decline_unless(
            usable & array[DTYPE].equals(side[Side.DTYPE]) & (dimensions >= 1) & (dimensions < 3)
        )
        shape = self._follow(array, SHAPE)
        batch = shape[dimensions - 1].where(dimensions.equals(2), 1)
        self._decline_unless(shape[0].equals(side[Side.LENGTH]) & (batch >= 1))
        return dimensions, batch

    def _operand(
        self, array: Pointer, side: dict[Side, Value], dimensions: Value, batch: Value, checked: bool
    ) -> tuple[Strided, Pointer]:
        """The operand and the end of its memory. Its entries or its vectors must be contiguous."""
        strides, size, length = self._follow(array, _STRIDES), side[Side.ITEM_BYTES], side[Side.LENGTH]
        shift = size.intrinsic("llvm.cttz.i64", size, self.code.constant(0, bool)).raw
        by_entry, by_vector = (
            size.like(self.code.builder.ashr(strides[at].raw, shift)) for at in (0, dimensions - 1)
        )
        by_entry, by_vector = by_entry.where(length.differs(1), 1), by_vector.where(batch.differs(1), 1)
        if checked:
            row_major = by_vector.equals(1) & ((by_entry >= batch) | length.equals(1))
            self._decline_unless(row_major | (by_entry.equals(1) & (by_vector >= length)))
        data = self._follow(array, DATA).view(np.uint8)
        end = data + ((length - 1) * by_entry + (batch - 1) * by_vector + 1) * size
        return Strided(side, data, by_entry, by_vector), end

    def _check_range(self, x: Strided, batch: Value) -> None:
        routine, length = self.descriptor[Field.OUTSIDE], x.side[Side.LENGTH]
        with self.code.when(routine.differs(0)):
            by_vector = x.entry_stride.equals(1) & (batch.equals(1) | x.vector_stride.differs(1))
            choices = (x.vector_stride, x.entry_stride), (batch, length), (length, batch)
            lines = (first.where(by_vector, second) for first, second in choices)
            outside = self.code.call_address(routine, self.descriptor[Field.BOUNDS], x.data, *lines)
            self._decline_unless(outside.equals(0))

    def _new_array(self, dtype: Value, dimensions: Value, held: Value | int = 0) -> Pointer:
        """If it fails, the entry point returns, and lets go of the object that it has `held`."""
        code, shape = self.code, self.new_shape
        code.call_address(process_symbol("Py_IncRef"), dtype)  # the call below steals a reference
        arguments = id(np.ndarray), dtype, dimensions, shape, 0, 0, 0, 0
        array = code.call_address(_numpy(_NEW_FROM_DESCR), *arguments)
        with code.when(array.equals(0)):
            code.call_address(process_symbol("Py_DecRef"), held)
            code.builder.ret(array.raw)
        return code.pointer_at(array, _WORD)

    def _run(self, x: Strided, y: Strided, batch: Value, result: Pointer) -> None:
        """A call that finds the kernel's own scratch busy takes fresh memory.

        The claim is atomic, because free-threaded CPython has no GIL to guard it.
        """
        code, descriptor = self.code, self.descriptor
        flag, one = (descriptor + Field.SCRATCH_BUSY).raw, code.index(1)
        busy = one.like(code.builder.atomic_rmw("xchg", flag, one.raw, "acquire")).differs(0)
        memory = code.variable(descriptor[Field.SCRATCH])
        with code.when(busy):
            memory.value = code.call_address(
                process_symbol("PyMem_RawCalloc"), descriptor[Field.SCRATCH_BYTES], 1
            )
            with code.when(memory.value.equals(0)):
                code.call_address(process_symbol("Py_DecRef"), result)
                code.builder.ret(code.call_address(process_symbol("PyErr_NoMemory")).raw)
        thread = code.variable(code.index(0))
        is_long = batch >= descriptor[Field.FREE_GIL_FROM]
        with code.when(is_long):
            thread.value = code.call_address(process_symbol("PyEval_SaveThread"))
        dispatch(code, descriptor, self.stretch, x, y, batch, (memory.value + 63) & -64)
        with code.when(is_long):
            code.call_address(process_symbol("PyEval_RestoreThread"), thread.value)
        with code.when(busy):
            code.call_address(process_symbol("PyMem_RawFree"), memory.value)
        with code.when(~busy):
            code.builder.fence("release")
            descriptor[Field.SCRATCH_BUSY] = code.index(0)
