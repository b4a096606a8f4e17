"""Where a GGUF file keeps each tensor.

The package's own reader maps the whole file, builds arrays for every word of the vocabulary, and rejects
a file for one tensor type that it does not know. This one skips the metadata.
"""

import math
import struct
from dataclasses import dataclass, replace
from typing import BinaryIO

import gguf

from cse_compiler.base.errors import CompileError
from cse_compiler.readers.models.pieces import Pieces

_UINT32, _STRING, _ARRAY = 4, 8, 9
_VALUE_BYTES = {0: 1, 1: 1, 2: 2, 3: 2, 4: 4, 5: 4, 6: 4, 7: 1, 10: 8, 11: 8, 12: 8}
_MAX_NAME_BYTES = 65535
_MAX_AXES = 32


@dataclass(frozen=True)
class TensorInfo:
    name: str
    shape: tuple[int, ...]  # in numpy's order
    kind: int
    start: int
    big_endian: bool

    @property
    def size(self) -> int:
        """In bytes; 0 for a type that is not known."""
        sizes = {int(kind): pair for kind, pair in gguf.GGML_QUANT_SIZES.items()}
        block, size = sizes.get(self.kind, (1, 0))
        return math.prod(self.shape) // block * size


@dataclass
class _Cursor:
    stream: BinaryIO
    end: int
    order: str = "<"

    def number(self, code: str, most: int = 2**64) -> int:
        (value,) = struct.unpack(self.order + code, self.stream.read(struct.calcsize(self.order + code)))
        if value > most:
            raise ValueError(f"its header claims a count of {value:,}")
        return int(value)

    def name(self) -> str:
        return self.stream.read(self.number("Q", _MAX_NAME_BYTES)).decode(errors="replace")

    def skip(self, kind: int, count: int = 1) -> None:
        if kind in _VALUE_BYTES:
            self.stream.seek(count * _VALUE_BYTES[kind], 1)
        elif kind == _STRING:
            for _ in range(count):
                self.stream.seek(self.number("Q", self.end), 1)
        elif kind == _ARRAY:
            for _ in range(count):
                self.skip(self.number("I"), self.number("Q", self.end))
        else:
            raise ValueError(f"its metadata has a value of type {kind}")


def read_header(pieces: Pieces) -> list[TensorInfo]:
    with pieces.open() as stream:
        cursor, start = _Cursor(stream, pieces.size), stream.read(8)
        if start[:4] != b"GGUF":
            raise CompileError("this is no GGUF file: it lacks the GGUF mark")
        cursor.order = ">" if start[4:6] == b"\0\0" else "<"
        (version,) = struct.unpack(cursor.order + "I", start[4:])
        if version not in (2, 3):
            raise CompileError(f"GGUF version {version} is not read, only 2 and 3")
        tensors, fields = cursor.number("Q", pieces.size // 24), cursor.number("Q", pieces.size // 13)
        alignment = 32
        for _ in range(fields):
            key, kind = cursor.name(), cursor.number("I")
            if not key:
                raise ValueError("a metadata key is empty")
            if (key, kind) == ("general.alignment", _UINT32):
                alignment = cursor.number("I")
            else:
                cursor.skip(kind)
        entries: dict[str, TensorInfo] = {}
        for _ in range(tensors):
            name = cursor.name()
            if name in entries:
                raise ValueError(f"two tensors are named {name!r}")
            shape = tuple(cursor.number("Q") for _ in range(cursor.number("I", _MAX_AXES)))[::-1]
            entries[name] = TensorInfo(
                name, shape, cursor.number("I"), cursor.number("Q"), cursor.order == ">"
            )
        data = stream.tell() + -stream.tell() % alignment
    for entry in entries.values():
        if data + entry.start + entry.size > pieces.size:
            raise ValueError(f"tensor {entry.name!r} ends past the end of the file")
    return [replace(entry, start=data + entry.start) for entry in entries.values()]
