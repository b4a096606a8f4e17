"""Writing files so that a failure never leaves half of one."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path

from cse_compiler.errors import CompileError

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Replace `path` with `content` (text as UTF-8), or leave it as it was."""
    write_together({path: content})


def write_together(files: Mapping[PathLike, bytes | str]) -> None:
    """The same for files that belong together: none is replaced until all are written."""
    drafts: dict[PathLike, Path] = {}
    try:
        for path, content in files.items():
            data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
            if Path(path).exists() and not Path(path).is_file():
                Path(path).write_bytes(data)  # a pipe or device must not be renamed over
                continue
            drafts[path] = Path(os.path.realpath(path)).with_name(f".csec-{secrets.token_hex(8)}.tmp")
            with drafts[path].open("xb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            with contextlib.suppress(FileNotFoundError):
                shutil.copymode(path, drafts[path])
        for path, draft in drafts.items():
            draft.replace(os.path.realpath(path))
    except OSError as error:
        raise CompileError(f"cannot write {os.fspath(path)}: {error.strerror or error}") from error
    finally:
        for draft in drafts.values():
            with contextlib.suppress(OSError):
                draft.unlink()
