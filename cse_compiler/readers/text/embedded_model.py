"""A TFLite file as an array of bytes in C, as `xxd -i` writes it and as Arduino projects ship it."""

import re
from collections.abc import Iterator

from cse_compiler.base.errors import CompileError
from cse_compiler.readers.text.c_array import byte_of, is_tflite, without_comments

_ARRAY = re.compile(r"(?:(\w+)\s*\[([^\[\]]*)\][^=;{}\[\]]*=?\s*)?\{([^{}]*)(\}|\Z)")


def embedded_model(text: str) -> bytes | None:
    """None if no array holds one."""
    text = without_comments(text)
    found = list(_models(text if "{" in text else f"{{{text}}}"))  # from a pipe, xxd writes the bytes alone
    if len(found) > 1:
        names = ", ".join(repr(name) for name, _ in found)
        raise CompileError(f"it holds {len(found)} models ({names}); keep one of them in the file")
    return found[0][1] if found else None


def _models(text: str) -> Iterator[tuple[str, bytes]]:
    for array in _ARRAY.finditer(text):
        name, size, body, closing = array.groups("")
        if not is_tflite(body.split(",", 8)):
            continue
        if not closing:
            raise CompileError(f"the array {name!r} is never closed; the file may be truncated")
        cells = body.rstrip().removesuffix(",").split(",")
        values = {cell: byte_of(cell) for cell in set(cells)}
        if wrong := [cell.strip() for cell in cells if values[cell] is None][:1]:
            raise CompileError(f"the array {name!r} holds {wrong[0]!r:.40}, which is no byte")
        if size.strip().isdecimal() and int(size) != len(cells):
            raise CompileError(f"the array {name!r} is declared with {size} bytes, but has {len(cells)}")
        yield name, bytes(values[cell] or 0 for cell in cells)
