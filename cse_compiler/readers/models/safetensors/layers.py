"""Tells weights, packed words and their scales apart, by their names and by the model's config.json."""

import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from cse_compiler.readers.file import File
from cse_compiler.readers.models.pieces import Pieces, plain_tensor
from cse_compiler.readers.models.safetensors.header import Entry, read_header
from cse_compiler.readers.models.safetensors.scaled import bitnet, is_bitnet, scaled, unscaled
from cse_compiler.readers.tensor import NO_MATRIX, Tensor

# The last part of a weight's name; what comes before it names the layer.
_WEIGHT = re.compile(r"(.*?)((?<![^.])(?:q?weight|weight_packed|q_weight|W_q|B|codes|trellis)|_blocks)")
# What quantizers store beside a weight, after the layer's name.
_PART = re.compile(
    r"(.*?)((?<![^.])(?:weight[._]\w[\w.]*|q?zeros?|(?:q_|scaled_|w)?scales?|scale_weight|biases|g_idx|SCB"
    r"|q_(?:groups|invperm|scale_max)|codebooks|s|suh|svh)|_scales)"
)
_PACKED_NAME = re.compile(r"(^|\.)(qweight|qzeros|q_weight|W_q|weight_packed|_data\._data|trellis)$")
_QUANTIZER_WORDS = re.compile("scale|zero|absmax|quant|biases|g_idx|SCB|codebooks|shift|^s$")
_SCHEMES = {
    "g_idx": "GPTQ",
    "qzeros": "GPTQ or AWQ",
    "weight_shape": "compressed-tensors",
    "weight.absmax": "bitsandbytes",
    "biases": "MLX",
    "_scales": "MXFP4",
    "weight_scale_2": "NVFP4",
}


def read(file: File) -> list[Tensor]:
    entries, config = read_header(Pieces(file)), _quantization_config(file.path.parent)
    parts: dict[str, dict[str, Entry]] = defaultdict(dict)
    for name, entry in entries.items():
        if not _WEIGHT.fullmatch(name) and (match := _PART.fullmatch(name)):
            parts[match[1]][match[2]] = entry
    layers: dict[str, Tensor] = {}
    owners: dict[str, str] = {}
    for name, entry in entries.items():
        if match := _WEIGHT.fullmatch(name):
            own = parts[match[1]]
        else:  # such as experts.up_proj beside experts.up_proj_scale, or weight._data beside weight._scale
            stem = name.removesuffix("_data")
            ends = ("_scale", "_scale_inv", "_zero_point")
            own = {f"weight{end}": entries[stem + end] for end in ends if stem + end in entries}
        if entry.element and (layer := _quantized(entry, own, config)):
            layers[name] = layer
            owners |= {part.name: name for part in own.values()}
    return [layers.get(name) or _plain(entry, owners.get(name)) for name, entry in entries.items()]


def _quantization_config(folder: Path) -> dict[str, Any]:
    try:
        config = json.loads((folder / "config.json").read_bytes())
        return dict(config.get("quantization_config") or config.get("quantization") or {})
    except (OSError, ValueError, TypeError, AttributeError, RecursionError):
        return {}


def _plain(entry: Entry, owner: str | None) -> Tensor:
    if not entry.element:
        return Tensor(entry.name, problem=f"its type {entry.kind} is not read")
    problem = "" if owner is None else f"it is {NO_MATRIX} of weights, but part of how {owner!r} is quantized"
    return plain_tensor(entry.name, entry.shape, entry.array, problem)


def _quantized(entry: Entry, parts: dict[str, Entry], config: dict[str, Any]) -> Tensor | None:
    """The layer, or None if the entry holds just what it seems to."""
    if len(entry.shape) < 2:
        return None
    is_byte = entry.element == "int8" or entry.element.startswith("float8")
    is_integer = "int" in entry.element
    marked = any(map(_QUANTIZER_WORDS.search, parts))
    # In a model of several files, the scales may lie in another.
    expected = bool(config) and entry.name.endswith("weight")
    if is_bitnet(entry, parts, config):
        return bitnet(entry, parts["weight_scale"], config)
    # bitsandbytes can keep its packed bytes under any type.
    packed = "weight.absmax" in parts or (is_integer and _PACKED_NAME.search(entry.name))
    if packed or (is_integer and not is_byte and (marked or expected)):
        scheme = next((_SCHEMES[part] for part in _SCHEMES if part in parts), None)
        scheme = scheme or config.get("quant_method") or "a quantizer"
        return Tensor(entry.name, problem=f"it holds words packed by {scheme}, which are not read")
    if is_byte and (marked or expected):
        return scaled(entry, parts, config)
    return unscaled(entry, parts["weight_scale"]) if "weight_scale" in parts else None
