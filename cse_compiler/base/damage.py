"""Guards that saved files and the readers share."""

import contextlib
from collections.abc import Iterator

from cse_compiler.base.errors import CompileError

MAX_UNPACKED_BYTES = 4 * 2**30


def check_size(size: int, what: str = "it") -> None:
    if size > MAX_UNPACKED_BYTES:
        raise CompileError(f"{what} needs {size:,} bytes unpacked, over the limit of {MAX_UNPACKED_BYTES:,}")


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
