"""GGUF files. Rows are outputs, as ggml multiplies them; the gguf package decodes the blocks."""

import functools
import math
from collections.abc import Callable

import gguf
import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.readers.file import File
from cse_compiler.readers.limits import check_claim
from cse_compiler.readers.models import elements
from cse_compiler.readers.models.gguf_header import TensorInfo, read_header
from cse_compiler.readers.models.pieces import Pieces, plain_tensor
from cse_compiler.readers.tensor import LazyTensor, Tensor, compact

_PLAIN = {"BF16": "bfloat16"} | {
    f"{kind[0].upper()}{bits}": f"{kind}{bits}" for kind in ("float", "int") for bits in (8, 16, 32, 64)
}
_FORKS = {36: "bitnet.cpp's I2_S"}
_ONE = b"\x00\x3c"  # in float16

# For each type that is scale × integer: a block whose scales and codes are all 1, and where its scales lie.
# A real block decodes to its codes once it is given these scales, and to its scales with these codes.
_UNIT_BLOCKS = {
    "TQ1_0": (b"\xff" * 52 + _ONE, slice(52, None)),
    "TQ2_0": (b"\xaa" * 64 + _ONE, slice(64, None)),
    "Q4_0": (_ONE + b"\x99" * 16, slice(2)),
    "Q5_0": (_ONE + b"\xff" * 4 + b"\x11" * 16, slice(2)),
    "Q8_0": (_ONE + b"\x01" * 32, slice(2)),
    "Q3_K": (b"\xff" * 32 + b"\x55" * 64 + b"\x11" * 8 + b"\xaa" * 4 + _ONE, slice(96, None)),
    "Q6_K": (b"\x11" * 128 + b"\xaa" * 64 + b"\x01" * 16 + _ONE, slice(192, None)),
    "IQ4_NL": (_ONE + b"\x88" * 16, slice(2)),
    "IQ4_XS": (_ONE + b"\xaa" * 2 + b"\x11" * 4 + b"\x88" * 128, slice(8)),
    "MXFP4": (b"\x80" + b"\x11" * 16, slice(1)),
}


def read(file: File) -> list[Tensor]:
    pieces = Pieces(file)
    entries = read_header(pieces)
    by_name = {entry.name: entry for entry in entries}
    return [_tensor(pieces, entry, by_name) for entry in entries]


def _tensor(pieces: Pieces, entry: TensorInfo, by_name: dict[str, TensorInfo]) -> Tensor:
    name, shape = entry.name, entry.shape
    if problem := _unread(entry):
        return Tensor(name, problem=problem)
    kind = gguf.GGMLQuantizationType(entry.kind)
    if len(shape) == 3 and "_exps" in name and shape[0] > 1:
        return Tensor(name, problem="it is a batch of different matrices, one for each expert")
    # llama.cpp multiplies a layer's result by NAME.scale, where there is one.
    factor = by_name.get(name.removesuffix(".weight") + ".scale") if name.endswith(".weight") else None
    if factor and (_unread(factor) or math.prod(factor.shape) != 1):
        return Tensor(name, problem=f"its scale {factor.name!r} is not one number, and is not read")
    array = functools.partial(_values, pieces, entry)
    if len(shape) < 2 or 0 in shape or not (factor or kind.name in _UNIT_BLOCKS):
        return plain_tensor(name, shape, array)
    width = math.prod(shape[1:])

    def scaled(rows: int | None) -> Tensor:
        if kind.name in _UNIT_BLOCKS:
            codes, scale = _codes_and_scale(_bytes(pieces, entry, rows), kind, width)
        else:
            codes, scale = array(rows).reshape(-1, width), np.ones((1, 1), np.float32)
        if factor:
            scale = scale * _values(pieces, factor, None).item()
        return Tensor(name, codes, scale, np.zeros((1, 1), np.int8))

    return LazyTensor.of(name, (shape[0], width), scaled)


def _unread(entry: TensorInfo) -> str:
    if entry.kind not in gguf.GGML_QUANT_SIZES:
        return f"its type, {_FORKS.get(entry.kind, f'number {entry.kind}')}, is not read"
    kind = gguf.GGMLQuantizationType(entry.kind)
    block, size = gguf.GGML_QUANT_SIZES[kind]
    if kind.name in _PLAIN:
        return ""
    if entry.big_endian:
        return f"big-endian {kind.name} blocks are not read"
    if not entry.shape or entry.shape[-1] % block:
        return f"its rows are no whole number of {kind.name} blocks"
    try:
        gguf.dequantize(np.zeros(size, np.uint8), kind)
    except NotImplementedError:
        return f"its type {kind.name} is not read by this version of the gguf package"
    return ""


def _bytes(pieces: Pieces, entry: TensorInfo, rows: int | None) -> Array:
    if rows is None:
        name = gguf.GGMLQuantizationType(entry.kind).name
        check_claim(entry.shape, 1 if name in _PLAIN and name != "BF16" else 4)
    return pieces.rows(entry.start, entry.size, entry.shape[0] if len(entry.shape) > 1 else 1, rows)


def _values(pieces: Pieces, entry: TensorInfo, rows: int | None) -> Array:
    kind, data = gguf.GGMLQuantizationType(entry.kind), _bytes(pieces, entry, rows)
    size = gguf.GGML_QUANT_SIZES[kind][1]
    if not data.size:
        return np.zeros(entry.shape, np.float32)
    if kind.name in _PLAIN:
        ordered = data.reshape(-1, size)[:, ::-1].ravel() if entry.big_endian else data
        values = elements.decode(ordered, _PLAIN[kind.name])
    else:
        values = _by_blocks(data.reshape(-1, size), kind, np.float32)
    return values.reshape((-1, *entry.shape[1:]) if entry.shape else ())


def _codes_and_scale(data: Array, kind: gguf.GGMLQuantizationType, width: int) -> tuple[Array, Array]:
    pattern, where = _UNIT_BLOCKS[kind.name]
    unit, is_scale = np.frombuffer(pattern, np.uint8), np.zeros(len(pattern), bool)
    is_scale[where] = True
    blocks = data.reshape(-1, len(unit))
    codes = _by_blocks(blocks, kind, np.int8, lambda some: np.where(is_scale, unit, some))
    scale = _by_blocks(blocks, kind, np.float32, lambda some: np.where(is_scale, some, unit))
    return codes.reshape(-1, width), compact(scale.reshape(-1, width))


def _by_blocks(
    blocks: Array, kind: gguf.GGMLQuantizationType, dtype: type, edit: Callable[[Array], Array] = np.asarray
) -> Array:
    """Decode a few thousand blocks at a time, each lot as one row: the package loops over rows."""
    values: Array = np.empty((len(blocks), gguf.GGML_QUANT_SIZES[kind][0]), dtype)
    for first in range(0, len(blocks), 4096):
        some = edit(blocks[first : first + 4096])
        with np.errstate(all="ignore"):
            values[first : first + 4096] = gguf.dequantize(some.ravel(), kind).reshape(len(some), -1)
    return values
