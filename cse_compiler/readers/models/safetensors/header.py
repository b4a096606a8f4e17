"""The arrays of a safetensors file.

The library maps the whole file and has no numpy form of bfloat16 or float8, so the header is read here.
"""

import json
import math
from dataclasses import dataclass

from cse_compiler.base.arrays import Array
from cse_compiler.readers.limits import check_claim
from cse_compiler.readers.models import elements
from cse_compiler.readers.models.pieces import Pieces

_MAX_HEADER_BYTES = 100_000_000  # the format's own limit
_ELEMENTS = {
    "BOOL": "bool",
    "BF16": "bfloat16",
    "C64": "complex64",
    "F8_E4M3": "float8_e4m3fn",
    "F8_E4M3FNUZ": "float8_e4m3fnuz",
    "F8_E5M2": "float8_e5m2",
    "F8_E5M2FNUZ": "float8_e5m2fnuz",
    **{f"F{bits}": f"float{bits}" for bits in (16, 32, 64)},
    **{f"{kind[0].upper()}{bits}": f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64)},
}


@dataclass(frozen=True)
class Entry:
    name: str
    kind: str
    shape: tuple[int, ...]
    start: int
    size: int
    pieces: Pieces

    @property
    def element(self) -> str:
        """Empty for a type that is not read."""
        return _ELEMENTS.get(self.kind, "")

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    def array(self, rows: int | None = None) -> Array:
        """The first `rows` rows, or all."""
        shape = (min(rows, self.shape[0]), *self.shape[1:]) if rows and self.shape else self.shape
        widened = self.element.startswith(("bfloat", "float8"))
        check_claim(shape, 4 if widened else elements.BITS[self.element] // 8)
        data = self.pieces.rows(self.start, self.size, self.shape[0] if self.shape else 1, rows)
        return elements.decode(data, self.element).reshape(shape)


def read_header(pieces: Pieces) -> dict[str, Entry]:
    with pieces.open() as stream:
        length = int.from_bytes(stream.read(8), "little")
        if length > min(_MAX_HEADER_BYTES, pieces.size - 8):
            raise ValueError(f"it claims a header of {length:,} bytes")
        header = json.loads(stream.read(length))
    header.pop("__metadata__", None)
    entries, end = {}, 0
    for name, stored in sorted(header.items(), key=lambda item: item[1]["data_offsets"]):
        (first, last), shape = stored["data_offsets"], tuple(stored["shape"])
        if first != end or last < first or not all(type(n) is int and n >= 0 for n in (first, last, *shape)):
            raise ValueError(f"tensor {name!r} has a wrong shape or offset")
        entry = entries[name] = Entry(name, stored["dtype"], shape, 8 + length + first, last - first, pieces)
        if entry.element and 8 * entry.size != entry.count * elements.BITS[entry.element]:
            raise ValueError(f"the bytes of tensor {name!r} do not fit its shape")
        end = last
    if 8 + length + end != pieces.size:
        raise ValueError(f"its header describes {8 + length + end:,} bytes, and it has {pieces.size:,}")
    return dict(sorted(entries.items()))
