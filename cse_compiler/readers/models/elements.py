"""Little-endian element types of model files, among them those that numpy lacks."""

import numpy as np

from cse_compiler.base.arrays import Array

_NATIVE = (
    *("bool", "float16", "float32", "float64", "complex64"),
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
)
# Exponent bits, their bias, and the codes that are NaN.
_FLOAT8 = {
    "float8_e4m3fn": (4, 7, [0x7F, 0xFF]),
    "float8_e4m3fnuz": (4, 8, [0x80]),
    "float8_e5m2": (5, 15, [0x7D, 0x7E, 0x7F, 0xFD, 0xFE, 0xFF]),
    "float8_e5m2fnuz": (5, 16, [0x80]),
}
BITS = (
    {name: 8 * np.dtype(name).itemsize for name in _NATIVE}
    | dict.fromkeys(_FLOAT8, 8)
    | {"bfloat16": 16, "int4": 4, "uint4": 4, "int2": 2}
)


def decode(data: Array, element: str) -> Array:
    """Bytes as a new flat array. Narrow floats widen to float32, and narrow integers to a byte."""
    if element == "bfloat16":  # the upper half of a float32
        words: Array = np.left_shift(data.view("<u2"), 16, dtype=np.uint32)
        return words.view(np.float32)
    if element in _FLOAT8:
        values: Array = _float8_values(element)[data]
        return values
    if (bits := BITS[element]) < 8:  # the lowest bits come first
        at_top = data[:, None] << np.arange(8 - bits, -1, -bits, dtype=np.uint8)
        return (at_top.view(np.uint8 if element[0] == "u" else np.int8) >> (8 - bits)).ravel()
    return data.view(np.dtype(element).newbyteorder("<")).astype(element)


def _float8_values(element: str) -> Array:
    exponent_bits, bias, nans = _FLOAT8[element]
    steps = 1 << (7 - exponent_bits)
    exponent, fraction = np.divmod(np.arange(128), steps)
    sizes = np.ldexp((exponent > 0) + fraction / steps, np.maximum(exponent, 1) - bias)
    if element == "float8_e5m2":
        sizes[0x7C] = np.inf
    values = np.concatenate([sizes, -sizes]).astype(np.float32)
    values[nans] = np.nan
    return values
