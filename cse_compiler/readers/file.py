"""A file as the readers see it: nothing is read before a reader asks for it."""

import contextlib
import gzip
import io
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from cse_compiler.base.errors import CompileError
from cse_compiler.readers.decoding import decode
from cse_compiler.readers.dialect import TextOptions
from cse_compiler.readers.limits import check_size

_HEAD = 1 << 16
_GZIP = b"\x1f\x8b"


@dataclass(frozen=True)
class File:
    path: Path
    options: TextOptions

    @property
    def name(self) -> str:
        """What to call the one matrix of a file that gives it no name."""
        return self.path.stem

    @property
    def suffix(self) -> str:
        return Path(self.path.name.lower().removesuffix(".gz")).suffix

    @cached_property
    def head(self) -> bytes:
        """The start of `content`."""
        if not self.path.is_file():  # a pipe can be read only once
            return self.content[:_HEAD]
        with self.path.open("rb") as file:
            start = file.read(_HEAD)
        if not start.startswith(_GZIP):
            return start
        with _as_damage(), gzip.open(self.path) as unpacked:
            return unpacked.read(_HEAD)

    @cached_property
    def text_head(self) -> str:
        """The start of `text`, or nothing if the file is binary."""
        with contextlib.suppress(CompileError):
            return decode(self.head)
        return ""

    @cached_property
    def content(self) -> bytes:
        """All of it, unpacked if it is gzipped."""
        check_size(self.path.stat().st_size)
        content = self.path.read_bytes()
        if not content.startswith(_GZIP):
            return content
        with _as_damage():
            size = 0
            for chunk in _chunks(content):  # measure first, so that a bomb takes no memory
                check_size(size := size + len(chunk))
            return b"".join(_chunks(content))

    def holding(self, content: bytes) -> "File":
        """For a file that lies inside this one."""
        inner = File(self.path, self.options)
        vars(inner).update(content=content, head=content[:_HEAD])
        return inner

    @cached_property
    def text(self) -> str:
        return decode(self.content)


def _chunks(content: bytes) -> Iterator[bytes]:
    with gzip.open(io.BytesIO(content)) as file:
        yield from iter(lambda: file.read(1 << 22), b"")


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise CompileError(f"the gzip data is truncated or damaged ({error})") from error
