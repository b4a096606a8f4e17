"""Keeps compiled searches on disk for as long as their sources are unchanged."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache


class FolderCache(FunctionCache):  # type: ignore[misc]
    """numba watches only a function's own file, but its code also holds callees from the files beside it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba does not unpickle an index of another version, which may name a class that is gone.
        self._cache_file._version += _digest(Path(function.__code__.co_filename).parent)

    def has_code(self) -> bool:
        return bool(self._cache_file._load_index())


@cache
def _digest(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.glob("[!.]*.py")))
    return hashlib.sha256(b"\0".join(sources)).hexdigest()
