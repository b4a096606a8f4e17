"""The quantized layers that are read: BitNet's ternary ones, and int8 or float8 with a scale."""

import math
from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.readers.limits import check_claim
from cse_compiler.readers.models.safetensors.header import Entry
from cse_compiler.readers.tensor import LazyTensor, Tensor, as_rows, compact

# All of these multiply, even the one called an inverse. SCB is bitsandbytes' largest size in each row.
_SCALES = ("weight_scale", "weight_scale_inv", "scale_weight", "SCB")
_HARMLESS = ("weight_zero_point", "weight_format", "weight_shape")
_PROBED_BYTES = 1 << 16
_NO_CONFIG = (
    "no config.json beside the file says how BitNet's weight_scale applies; it was taken to divide, as in "
    "transformers' default BitLinear, but with linear_class 'autobitlinear' it multiplies"
)


def is_bitnet(entry: Entry, parts: dict[str, Entry], config: dict[str, Any]) -> bool:
    if set(parts) != {"weight_scale"} or len(entry.shape) != 2 or not entry.count:
        return False
    if parts["weight_scale"].count != 1 or "float" not in parts["weight_scale"].element:
        return False
    if "quant_method" in config:
        return config["quant_method"] == "bitnet" and (
            entry.kind == "U8" or config.get("quantization_mode") != "online"
        )
    return entry.kind == "U8" and _is_ternary(
        entry.pieces.rows(entry.start, entry.size, entry.size, _PROBED_BYTES)
    )


def _is_ternary(packed: Array) -> bool:
    """Whether no field of two bits is 3."""
    return not np.any(packed & (packed >> 1) & 0x55)


def bitnet(entry: Entry, factor: Entry, config: dict[str, Any]) -> Tensor:
    """Bits 2k and 2k + 1 of the bytes hold the k-th quarter of the rows, each weight plus one."""
    shape = (entry.shape[0] * (4 if entry.kind == "U8" else 1), entry.shape[1])

    def read(rows: int | None) -> Tensor:
        if rows is None:
            check_claim(shape, 1)
        codes = entry.array(rows and -(-rows * entry.shape[0] // shape[0]))
        if entry.kind == "U8":
            if not _is_ternary(codes):
                raise CompileError(f"tensor {entry.name!r} is packed, but not as BitNet's ternary weights")
            codes = np.concatenate([((codes >> shift) & 3).view(np.int8) - 1 for shift in (0, 2, 4, 6)])
        scale = _widened(factor).reshape(1, 1)
        if config.get("linear_class") != "autobitlinear":
            with np.errstate(divide="ignore", over="ignore"):
                scale = 1 / scale
        warning = "" if config or scale.item() == 1 else _NO_CONFIG
        return Tensor(entry.name, codes, scale, np.zeros((1, 1), np.int8), scale_warning=warning)

    return LazyTensor.of(entry.name, shape, read)


def scaled(entry: Entry, parts: dict[str, Entry], config: dict[str, Any]) -> Tensor:
    def unread(why: str) -> Tensor:
        return Tensor(entry.name, problem=why)

    if not parts:
        return unread("config.json says that it is quantized, and its scale is not in this file")
    key = next((key for key in _SCALES if key in parts), "")
    if others := sorted(set(parts) - {key, *_HARMLESS}) or ([] if key else sorted(parts)):
        return unread(f"its quantization, with {', '.join(others)}, is not read")
    factor, zero, layout = parts[key], parts.get("weight_zero_point"), parts.get("weight_format")
    if layout and (not layout.element or layout.array().any()):
        return unread("its bytes are packed in tiles for a GPU, which are not read")
    if "float" not in factor.element or (zero and not (zero.element and zero.count in (1, factor.count))):
        return unread(f"its scale ({factor.kind}) or zero point has a type or shape that is not read")
    height, width = entry.shape[0], entry.count // max(1, entry.shape[0])
    block = _block(entry, factor, key, config) if entry.count else None
    if block is None:
        return unread(f"a scale of shape {factor.shape} for weights of shape {entry.shape} is not read")

    def spread(values: Array, rows: int) -> Array:
        if values.size == 1:
            return values.reshape(1, 1)
        grid = compact(values.reshape(-(-height // block[0]), -1))
        down = np.arange(rows if grid.shape[0] > 1 else 1) // block[0]
        across = np.arange(width if grid.shape[1] > 1 else 1) // block[1]
        return grid[np.ix_(down, across)]

    def read(rows: int | None) -> Tensor:
        codes = entry.array(rows).reshape(-1, width)
        scale = _widened(factor) / (127 if key == "SCB" else 1)
        zeros = zero.array() if zero else np.zeros(1, np.int8)
        return Tensor(entry.name, codes, spread(scale, len(codes)), spread(zeros, len(codes)))

    return LazyTensor.of(entry.name, (height, width), read)


def unscaled(entry: Entry, factor: Entry) -> Tensor:
    """Wide floats beside a scale may be codes, or weights to which it has been applied."""
    warning = f"{factor.name!r} was not applied, since the weights may already include it"

    def read(rows: int | None) -> Tensor:
        return Tensor(entry.name, as_rows(entry.array(rows)), scale_warning=warning)

    return LazyTensor.of(entry.name, (entry.shape[0], math.prod(entry.shape[1:])), read).without_scale()


def _block(entry: Entry, factor: Entry, key: str, config: dict[str, Any]) -> tuple[int, int] | None:
    """The rows and columns that share a scale."""
    height, width = entry.shape[0], entry.count // entry.shape[0]
    if factor.count == 1:
        return height, width
    if factor.count == height and factor.shape[0] == height:
        return 1, width
    if len(entry.shape) != 2 or len(factor.shape) != 2 or not factor.count:
        return None
    down, across = factor.shape
    # Blocks at the edges may be cut short, so the shapes alone do not give their size.
    stated = config.get("weight_block_size") or ([128, 128] if key == "weight_scale_inv" else None)
    match stated:
        case [int(rows), int(columns)] if min(rows, columns) > 0:
            if (-(-height // rows), -(-width // columns)) == (down, across):
                return rows, columns
    return None if height % down or width % across else (height // down, width // across)


def _widened(factor: Entry) -> Array:
    values = factor.array()
    return values.astype(np.result_type(values, np.float32))
