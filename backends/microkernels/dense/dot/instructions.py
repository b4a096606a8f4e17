"""The instructions that multiply narrow integers. Each gives a 32-bit lane to a row.

    target           bytes                                                     up to 16 bits
    VNNI             vpdpbusd                                                  pmaddwd
    AVX2, AVX-512    pmaddubsw into 16-bit sums, where it cannot saturate      pmaddwd, as on SSE2
    NEON             sdot; without it smlal, or smull and sadalp               smlal

qemu has no AVX-VNNI, so on a CPU without it the tests run that code in its AVX-512 encoding.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from cse_compiler.backends.codegen.values import Value
from cse_compiler.backends.targets import Target
from cse_compiler.base.arrays import DType

_I8, _U8, _I16, _I32 = map(np.dtype, (np.int8, np.uint8, np.int16, np.int32))


@dataclass(frozen=True)
class Dot:
    """One product a lane. The others take `depth` neighbouring columns at once."""

    weight: DType
    x: DType

    depth: ClassVar[int] = 1
    operations: ClassVar[float] = 1
    partial: ClassVar[DType] = _I32  # of the sums in registers
    takes_any_byte: ClassVar[bool] = False  # so a packed field need not be shifted down

    def add(self, total: Value, weights: Value, x: Value) -> Value:
        return total + weights.to(_I32) * x.to(_I32)

    def widened(self, total: Value) -> Value:
        """As one int32 a row."""
        return total

    def _unsigned_first(self, weights: Value, x: Value) -> tuple[Value, Value]:
        return (weights, x) if self.weight == _U8 else (x, weights)


class Vnni(Dot):
    depth, takes_any_byte = 4, True

    def add(self, total: Value, weights: Value, x: Value) -> Value:
        words = [operand.view(_I32) for operand in self._unsigned_first(weights, x)]
        return total.intrinsic(f"llvm.x86.avx512.vpdpbusd.{32 * total.lanes}", total, *words)


class BytePairs(Dot):
    """pmaddubsw saturates, so a pair of products must fit 16 bits, like the sums."""

    depth, operations, partial = 4, 1.4, _I16

    def add(self, total: Value, weights: Value, x: Value) -> Value:
        name = {8: "ssse3.pmadd.ub.sw.128", 16: "avx2.pmadd.ub.sw", 32: "avx512.pmaddubs.w.512"}[total.lanes]
        return total + total.intrinsic(f"llvm.x86.{name}", *self._unsigned_first(weights, x))

    def widened(self, total: Value) -> Value:
        return word_pairs(total, total.coerce(1))


class WordPairs(Dot):
    depth, operations = 2, 1.4

    def add(self, total: Value, weights: Value, x: Value) -> Value:
        return total + word_pairs(weights, x)


class Sdot(Dot):
    depth = 4

    def add(self, total: Value, weights: Value, x: Value) -> Value:
        return total.intrinsic("llvm.aarch64.neon.sdot.v4i32.v16i8", total, weights, x)


class LongProducts(Dot):
    """smull and sadalp."""

    depth, operations = 2, 2

    def add(self, total: Value, weights: Value, x: Value) -> Value:
        return total + _neighbours_added(weights.to(_I16) * x.to(_I16))


class ShortSums(Dot):
    """smlal."""

    depth, partial = 2, _I16

    def add(self, total: Value, weights: Value, x: Value) -> Value:
        return total + weights.to(_I16) * x.to(_I16)

    def widened(self, total: Value) -> Value:
        return _neighbours_added(total)


def dots_of(target: Target) -> list[Dot]:
    if "neon" in target.features:
        kinds = [Sdot] if "dotprod" in target.features else [LongProducts, ShortSums]
        return [*(kind(_I8, _I8) for kind in kinds), Dot(_I16, _I16)]
    if not target.has_avx2:
        return [WordPairs(_I16, _I16)]
    kind = Vnni if target.has_vnni else BytePairs
    return [kind(_I8, _U8), kind(_U8, _I8), WordPairs(_I16, _I16)]


def word_pairs(first: Value, second: Value) -> Value:
    name = {8: "sse2.pmadd.wd", 16: "avx2.pmadd.wd", 32: "avx512.pmaddw.d.512"}[first.lanes]
    return first.view(_I32).intrinsic(f"llvm.x86.{name}", first, second)


def _neighbours_added(halves: Value) -> Value:
    return halves.view(_I32).intrinsic("llvm.aarch64.neon.saddlp.v4i32.v8i16", halves)
