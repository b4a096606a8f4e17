"""Writing files so that a failure never leaves half of one."""

import contextlib
import os
import secrets
import shutil
from pathlib import Path

from cse_compiler.errors import CompileError

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Replace `path` with `content` (text as UTF-8), or leave it as it was."""
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    try:
        if Path(path).exists() and not Path(path).is_file():
            Path(path).write_bytes(data)  # a pipe or device must not be renamed over
        else:
            _replace(Path(os.path.realpath(path)), data)
    except OSError as error:
        raise CompileError(f"cannot write {os.fspath(path)}: {error.strerror or error}") from error


def _replace(destination: Path, data: bytes) -> None:
    draft = destination.with_name(f".csec-{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(destination, draft)
        draft.replace(destination)
    finally:
        draft.unlink(missing_ok=True)
