"""Guards against broken files. Sizes are checked on a file's own claims, before any memory is taken."""

import math
from collections.abc import Sequence

from cse_compiler.base.damage import MAX_UNPACKED_BYTES, as_damage, check_size
from cse_compiler.base.errors import CompileError

__all__ = ["MAX_UNPACKED_BYTES", "as_damage", "check_claim", "check_size"]


def check_claim(shape: Sequence[int], itemsize: int) -> int:
    """Returns the bytes that the array takes."""
    if any(side < 0 for side in shape):
        raise CompileError(f"it claims an array of shape {tuple(shape)}")
    size = math.prod(map(int, shape)) * itemsize
    check_size(size, f"an array of shape {tuple(map(int, shape))}")
    return size
