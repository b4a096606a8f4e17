"""Checks the tagged elements of a version 5 to 7 .mat file, since SciPy's parser crashes on a wrong tag."""

import struct
import zlib
from collections.abc import Iterator

from cse_compiler.base.errors import CompileError
from cse_compiler.readers.limits import check_size

_HEADER = 128
_ARRAY, _COMPRESSED = 14, 15
_DATA_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
# Flags, sides and name come first. Text (4) and numbers (6-15) add their data; sparse arrays (5) indices too.
_PARTS_OF_CLASS = dict.fromkeys(range(4, 16), 4) | {5: 6}
_COMPLEX = 0x800


def check_elements(content: bytes) -> None:
    order = "<" if content[_HEADER - 2 : _HEADER] == b"IM" else ">"
    unpacked = 0
    for kind, body in _elements(memoryview(content)[_HEADER:], order):
        if kind == _COMPRESSED:
            for chunk in _unpack(body):  # measure first, so that a bomb takes no memory
                check_size(unpacked := unpacked + len(chunk))
            kind, body = next(_elements(memoryview(b"".join(_unpack(body))), order))
        _require(kind == _ARRAY)
        _check_array(body, order)


def _unpack(body: memoryview) -> Iterator[bytes]:
    unpacker = zlib.decompressobj()
    for at in range(0, len(body), 1 << 14):
        yield unpacker.decompress(body[at : at + (1 << 14)])


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        _require(at + 8 <= len(data))
        kind, size = struct.unpack_from(f"{order}II", data, at)
        if kind >> 16:  # a small element, which lies inside its tag
            yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
            size = 0
        else:
            _require(kind == _ARRAY or at + 8 + size <= len(data))  # Octave overstates some arrays
            yield kind, data[at + 8 : at + 8 + size]
        at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _check_array(body: memoryview, order: str) -> None:
    if not (parts := list(_elements(body, order))):
        return
    (flags,) = struct.unpack_from(f"{order}I", parts[0][1])
    expected = _PARTS_OF_CLASS.get(flags & 0xFF)
    _require(len(parts[0][1]) == 8 and (not expected or len(parts) == expected + bool(flags & _COMPLEX)))
    for kind, part in parts:
        if kind == _ARRAY and not expected:
            _check_array(part, order)
        else:
            _require(kind in _DATA_TYPES)


def _require(condition: bool) -> None:
    if not condition:
        raise CompileError("this is no valid .mat file; it may be truncated or damaged")
