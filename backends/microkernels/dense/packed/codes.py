"""Weights as narrow codes, and codes as the stream that a kernel reads."""

from dataclasses import dataclass, replace

import numpy as np

from cse_compiler.base.arrays import Array, narrowest
from cse_compiler.ir.forms import values_of
from cse_compiler.ir.sum_list import SumList


@dataclass(frozen=True)
class Coding:
    """weight = low + step × code, so a row is low × Σx + step × Σ code·x."""

    bits: int
    low: int = 0
    step: int = 1
    signed: bool = False


def codings(values: Array) -> list[Coding]:
    """Those of up to 8 bits that hold these distinct weights, or else that of 16."""
    low, high = int(values[0]), int(values[-1])
    if max(-low, high) >= 2**31:
        return []
    step = int(np.gcd.reduce(values.astype(np.int64) - low)) or 1
    found = [Coding(8, signed=True)] if max(~low, high) < 2**7 else []
    for bits in 1, 2, 4, 8:
        if low >= 0 and high < 1 << bits:
            found.append(Coding(bits))
        elif high - low < step << bits:
            found.append(Coding(bits, low, 1 if high - low < 1 << bits else step))
    return found or ([Coding(16, signed=True)] if max(~low, high) < 2**15 else [])


def scales_pay(flat: SumList) -> bool:
    """Whether narrower codes save more bytes than the row scales take."""
    scale = flat.stage.scale
    if scale is None:
        return True
    whole = replace(flat, weights=flat.weights * scale[flat.owners].astype(np.float64))
    narrow, wide = (
        min((coding.bits for coding in codings(values_of(one))), default=32) for one in (flat, whole)
    )
    return (wide - narrow) * flat.columns > 8 * narrowest(scale).itemsize


def packed_words(codes: Array, bits: int, depth: int) -> Array:
    """`codes` is [block, slot, depth]. A word has `depth` equal parts, with one field for a slot in each.

    With 4 bits and depth 2, the slots (a, A), (b, B), (c, C), (d, D) become the word 0xDCBAdcba.
    """
    fields = 32 // depth // bits
    padded = np.pad(codes, ((0, 0), (0, -codes.shape[1] % fields), (0, 0))).astype(np.uint32) & (2**bits - 1)
    places = (bits * np.arange(fields)[:, None] + 32 // depth * np.arange(depth)).astype(np.uint32)
    words: Array = (padded.reshape(len(codes), -1, fields, depth) << places).sum(axis=(2, 3), dtype=np.uint32)
    return words.view(np.int32)
