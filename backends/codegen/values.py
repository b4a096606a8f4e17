"""Typed LLVM values and pointers with Python operators."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import DTypeLike

from cse_compiler.base.arrays import DType

BOOL = np.dtype(bool)
POINTER = ir.PointerType()
I32 = ir.IntType(32)


@cache
def llvm_type(dtype: DType, lanes: int = 1) -> Any:
    if dtype.kind == "f":
        scalar = ir.FloatType() if dtype.itemsize == 4 else ir.DoubleType()
    else:
        scalar = ir.IntType(1 if dtype == BOOL else 8 * dtype.itemsize)
    return scalar if lanes == 1 else ir.VectorType(scalar, lanes)


def type_suffix(dtype: DType, lanes: int) -> str:
    """How an overloaded intrinsic names this type."""
    scalar = "i1" if dtype == BOOL else f"{'f' if dtype.kind == 'f' else 'i'}{8 * dtype.itemsize}"
    return scalar if lanes == 1 else f"v{lanes}{scalar}"


def call_named(builder: Any, name: str, result: Any, arguments: Sequence[Any]) -> Any:
    """Call an intrinsic, declaring it on first use."""
    function = builder.module.globals.get(name)
    if function is None:
        function = ir.Function(
            builder.module, ir.FunctionType(result, [value.type for value in arguments]), name
        )
    return builder.call(function, arguments)


def constant(builder: Any, number: Any, dtype: DTypeLike, lanes: int = 1) -> "Value":
    """One number in every lane, or a sequence with one for each. Integers wrap."""
    kind = np.dtype(dtype)

    def scalar(item: Any) -> Any:
        if kind.kind == "f":
            return ir.Constant(llvm_type(kind), float(item))
        if kind == BOOL:
            return ir.Constant(llvm_type(kind), int(bool(item)))
        half = 1 << (8 * kind.itemsize - 1)
        return ir.Constant(llvm_type(kind), (int(item) + half) % (2 * half) - half)

    if lanes == 1:
        return Value(builder, scalar(np.ravel(number)[0] if np.ndim(number) else number), kind)
    items = (
        None
        if not np.any(number)
        else [*map(scalar, number)]
        if np.ndim(number)
        else [scalar(number)] * lanes
    )
    return Value(builder, ir.Constant(llvm_type(kind, lanes), items), kind, lanes)


@dataclass(frozen=True, eq=False, slots=True)
class Value:
    """A number, or a vector of `lanes` numbers. Integer arithmetic wraps; floats get no fast-math flags."""

    builder: Any
    raw: Any
    dtype: DType
    lanes: int = 1

    def like(self, raw: Any) -> "Value":
        return Value(self.builder, raw, self.dtype, self.lanes)

    def coerce(self, other: "ValueLike") -> "Value":
        if isinstance(other, Value):
            return other.splat(self.lanes)
        return constant(self.builder, other, self.dtype, self.lanes)

    def _binary(self, operation: str, other: "ValueLike") -> "Value":
        method = getattr(self.builder, ("f" if self.dtype.kind == "f" else "") + operation)
        return self.like(method(self.raw, self.coerce(other).raw))

    def __add__(self, other: "ValueLike") -> "Value":
        return self._binary("add", other)

    __radd__ = __add__

    def __sub__(self, other: "ValueLike") -> "Value":
        return self._binary("sub", other)

    def __rsub__(self, other: "ValueLike") -> "Value":
        return self.coerce(other) - self

    def __mul__(self, other: "ValueLike") -> "Value":
        return self._binary("mul", other)

    __rmul__ = __mul__

    def __truediv__(self, other: "ValueLike") -> "Value":
        """Of floats."""
        return self._binary("div", other)

    def __rtruediv__(self, other: "ValueLike") -> "Value":
        return self.coerce(other) / self

    def __floordiv__(self, other: "ValueLike") -> "Value":
        """Of integers that are not negative."""
        return self._binary("udiv", other)

    def __and__(self, other: "ValueLike") -> "Value":
        return self._binary("and_", other)

    def __or__(self, other: "ValueLike") -> "Value":
        return self._binary("or_", other)

    def __xor__(self, other: "ValueLike") -> "Value":
        return self._binary("xor", other)

    def __rshift__(self, bits: "Value | int") -> "Value":
        return self._binary("lshr" if self.dtype.kind == "u" else "ashr", bits) if bits else self

    def __lshift__(self, bits: "Value | int") -> "Value":
        return self._binary("shl", bits) if bits else self

    def __neg__(self) -> "Value":
        return self.coerce(0) - self

    def __invert__(self) -> "Value":
        return self ^ -1

    def compare(self, relation: str, other: "ValueLike") -> "Value":
        builder = self.builder
        method = {"f": builder.fcmp_unordered, "i": builder.icmp_signed}.get(
            self.dtype.kind, builder.icmp_unsigned
        )
        return Value(builder, method(relation, self.raw, self.coerce(other).raw), BOOL, self.lanes)

    def __lt__(self, other: "ValueLike") -> "Value":
        return self.compare("<", other)

    def __ge__(self, other: "ValueLike") -> "Value":
        return self.compare(">=", other)

    def equals(self, other: "ValueLike") -> "Value":
        return self.compare("==", other)

    def differs(self, other: "ValueLike") -> "Value":
        return self.compare("!=", other)

    def is_within(self, stop: "Value | int") -> "Value":
        """0 ≤ self < stop in one comparison: a negative number is huge when read as unsigned."""
        return self.to(f"u{self.dtype.itemsize}") < (stop if isinstance(stop, Value) else max(0, stop))

    def where(self, condition: "Value", otherwise: "ValueLike") -> "Value":
        return self.like(self.builder.select(condition.raw, self.raw, self.coerce(otherwise).raw))

    def at_least(self, bound: "ValueLike") -> "Value":
        """A NaN stays one, here and in `at_most`."""
        return self.where(self >= bound, bound)

    def at_most(self, bound: "ValueLike") -> "Value":
        return self.where(self.compare("<=", bound), bound)

    def plus_product(self, first: "Value", second: "ValueLike") -> "Value":
        """self + first × second, fused where the target can."""
        if self.dtype.kind != "f":
            return self + self.coerce(first) * second
        operands = [self.coerce(first).raw, self.coerce(second).raw, self.raw]
        name = f"llvm.fmuladd.{type_suffix(self.dtype, self.lanes)}"
        return self.like(call_named(self.builder, name, self.raw.type, operands))

    def to(self, dtype: DTypeLike) -> "Value":
        """The same number in another type. A float that becomes an integer is rounded toward zero."""
        old, new, builder = self.dtype, np.dtype(dtype), self.builder
        if old == new or (old.itemsize == new.itemsize and {old.kind, new.kind} == {"i", "u"}):
            return replace(self, dtype=new)
        if old.kind == "f" and new.kind != "f":
            cast = builder.fptosi if new.kind == "i" else builder.fptoui
        elif old.kind == "f":
            cast = builder.fpext if new.itemsize > old.itemsize else builder.fptrunc
        elif new.kind == "f":
            cast = builder.sitofp if old.kind == "i" else builder.uitofp
        elif new.itemsize < old.itemsize:
            cast = builder.trunc
        else:
            cast = builder.sext if old.kind == "i" else builder.zext
        return Value(builder, cast(self.raw, llvm_type(new, self.lanes)), new, self.lanes)

    def view(self, dtype: DTypeLike) -> "Value":
        """The same bits as another type."""
        new = np.dtype(dtype)
        lanes = self.lanes * self.dtype.itemsize // new.itemsize
        return Value(self.builder, self.builder.bitcast(self.raw, llvm_type(new, lanes)), new, lanes)

    def splat(self, lanes: int) -> "Value":
        if lanes == self.lanes:
            return self
        blank = ir.Constant(llvm_type(self.dtype, lanes), ir.Undefined)
        first = self.builder.insert_element(blank, self.raw, ir.Constant(I32, 0))
        return Value(self.builder, first, self.dtype, lanes).shuffle([0] * lanes)

    def shuffle(self, picks: Sequence[int], other: "Value | None" = None) -> "Value":
        """Lanes picked from self followed by `other`."""
        if len(picks) == 1:
            raw = self.builder.extract_element(self.raw, ir.Constant(I32, picks[0]))
        else:
            mask = ir.Constant(ir.VectorType(I32, len(picks)), [int(pick) for pick in picks])
            raw = self.builder.shuffle_vector(self.raw, (other or self).raw, mask)
        return Value(self.builder, raw, self.dtype, len(picks))

    def part(self, first: int, lanes: int) -> "Value":
        return self if lanes == self.lanes else self.shuffle(range(first, first + lanes))

    def total(self) -> "Value":
        """The sum of the lanes, or for booleans whether any is set."""
        if self.dtype == BOOL and self.lanes > 1:
            name = f"llvm.vector.reduce.or.{type_suffix(BOOL, self.lanes)}"
            return Value(self.builder, call_named(self.builder, name, llvm_type(BOOL), [self.raw]), BOOL)
        half = self.lanes // 2
        return (self.part(0, half) + self.part(half, half)).total() if half else self

    def intrinsic(self, name: str, *arguments: "Value") -> "Value":
        """Call an intrinsic whose result has this value's type."""
        return self.like(
            call_named(self.builder, name, self.raw.type, [argument.raw for argument in arguments])
        )


ValueLike = Value | int | float


@dataclass(frozen=True, eq=False, slots=True)
class Pointer:
    builder: Any
    raw: Any
    dtype: DType
    index_type: DType

    def like(self, raw: Any) -> "Pointer":
        return replace(self, raw=raw)

    def view(self, dtype: DTypeLike) -> "Pointer":
        return replace(self, dtype=np.dtype(dtype))

    def __add__(self, offset: Value | int) -> "Pointer":
        if not isinstance(offset, Value):
            if offset == 0:
                return self
            offset = constant(self.builder, offset, self.index_type)
        index = offset.to(self.index_type).raw
        return self.like(self.builder.gep(self.raw, [index], source_etype=llvm_type(self.dtype)))

    def __lt__(self, other: "Pointer") -> Value:
        return Value(self.builder, self.builder.icmp_unsigned("<", self.raw, other.raw), BOOL)

    def where(self, condition: Value, otherwise: "Pointer") -> "Pointer":
        return self.like(self.builder.select(condition.raw, self.raw, otherwise.raw))

    def __getitem__(self, offset: Value | int) -> Value:
        return self.load(offset)

    def store(self, offset: Value | int, value: Value) -> None:
        self.builder.store(value.raw, (self + offset).raw, align=self.dtype.itemsize)

    __setitem__ = store

    def load(self, offset: Value | int = 0, lanes: int = 1) -> Value:
        raw = self.builder.load(
            (self + offset).raw, typ=llvm_type(self.dtype, lanes), align=self.dtype.itemsize
        )
        return Value(self.builder, raw, self.dtype, lanes)

    def address(self) -> Value:
        return Value(
            self.builder, self.builder.ptrtoint(self.raw, llvm_type(self.index_type)), self.index_type
        )

    def prefetch(self, for_writing: bool = False) -> None:
        hints = [ir.Constant(I32, hint) for hint in (int(for_writing), 3, 1)]
        call_named(self.builder, "llvm.prefetch.p0", ir.VoidType(), [self.raw, *hints])
