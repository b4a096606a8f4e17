"""The matrix as a small PNG, written here so that the report needs no imaging library."""

import struct
import zlib

import numpy as np

from cse_compiler.ir.matrix import Sparse

_MOST_PIXELS = 512
_POSITIVE, _NEGATIVE = np.array([33, 102, 172]), np.array([209, 73, 91])


def matrix_png(matrix: Sparse) -> bytes:
    """Blue for positive entries, red for negative. A pixel of a big matrix shows the mean of its block."""
    entries, (rows, columns) = matrix.tocoo(), matrix.shape
    height, width = min(rows, _MOST_PIXELS), min(columns, _MOST_PIXELS)
    pixel = (
        entries.row.astype(np.int64) * height // rows * width
        + entries.col.astype(np.int64) * width // columns
    )
    sizes = np.abs(entries.data.astype(np.float64))
    ink = 0.3 + 0.7 * sizes / sizes.max(initial=1e-300)
    positive, negative = (
        np.bincount(pixel, ink * side, height * width) for side in (entries.data > 0, entries.data < 0)
    )
    darkest = max((positive + negative).max(), 1e-9)
    colours = 255 - (np.outer(positive, 255 - _POSITIVE) + np.outer(negative, 255 - _NEGATIVE)) / darkest
    lines = np.pad(colours.round().astype(np.uint8).reshape(height, -1), ((0, 0), (1, 0)))  # filter type 0

    def chunk(kind: bytes, body: bytes) -> bytes:
        return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))

    header = struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0)
    return (
        b"\x89PNG\r\n\x1a\n"
        + chunk(b"IHDR", header)
        + chunk(b"IDAT", zlib.compress(lines.tobytes()))
        + chunk(b"IEND", b"")
    )
