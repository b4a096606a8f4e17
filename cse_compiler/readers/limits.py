"""Guards against broken files. Sizes are checked on a file's own claims, before any memory is taken."""

import contextlib
import math
from collections.abc import Iterator, Sequence

from cse_compiler.base.errors import CompileError

MAX_UNPACKED_BYTES = 4 * 2**30


def check_size(size: int, what: str = "it") -> None:
    if size > MAX_UNPACKED_BYTES:
        raise CompileError(f"{what} needs {size:,} bytes unpacked, over the limit of {MAX_UNPACKED_BYTES:,}")


def check_claim(shape: Sequence[int], itemsize: int) -> int:
    """Returns the bytes that the array takes."""
    if any(side < 0 for side in shape):
        raise CompileError(f"it claims an array of shape {tuple(shape)}")
    size = math.prod(map(int, shape)) * itemsize
    check_size(size, f"an array of shape {tuple(map(int, shape))}")
    return size


@contextlib.contextmanager
def as_damage(kind: str) -> Iterator[None]:
    """Around a library's parser: each fails on a broken file in ways of its own."""
    try:
        yield
    except (CompileError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename:
            raise
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise CompileError(
            f"this is no valid {kind} file; it may be truncated or damaged ({cause})"
        ) from error
