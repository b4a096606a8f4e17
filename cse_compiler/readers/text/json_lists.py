"""JSON: a list of rows, or an object that holds such lists under their names."""

import json
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

from cse_compiler.base.errors import CompileError
from cse_compiler.readers.decoding import parse_fractions
from cse_compiler.readers.dialect import TextOptions
from cse_compiler.readers.file import File
from cse_compiler.readers.notes import note
from cse_compiler.readers.several import each_of
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text import brackets
from cse_compiler.readers.text.nesting import Nest, flatten
from cse_compiler.readers.text.triplets import as_asked


def read(file: File) -> list[Tensor]:
    try:  # numbers stay text, to be read exactly
        root = json.loads(
            file.text, parse_int=str, parse_float=str, parse_constant=str, object_pairs_hook=_object
        )
    except json.JSONDecodeError as error:
        if "{" not in file.text:
            return brackets.read(file)
        raise CompileError(
            f"line {error.lineno}: this is no valid JSON ({error.msg}); it may be truncated"
        ) from error
    parts = [
        (name or file.name, partial(_matrix, rows, owner, file.options))
        for name, rows, owner in _lists(root, "", {})
    ]
    if not parts:
        raise CompileError(
            "it holds no list of rows, such as [[1, 0], [0, 1]]; in pandas, write it with orient='values'"
        )
    return each_of(parts)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(members := dict(pairs)) < len(pairs):
        raise CompileError("an object has the same key twice")
    return members


def _lists(value: Any, name: str, owner: dict[str, Any]) -> Iterator[tuple[str, Nest, dict[str, Any]]]:
    if isinstance(value, list) and value and isinstance(value[0], list):
        yield name, value, owner
    elif isinstance(value, dict) and _is_flat_array(value):
        data, width = value["data"], int(value["shape"][1])
        yield name, [data[at : at + width] for at in range(0, len(data), width)], value
    elif isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _lists(
                item, f"{name}.{key}" if name else str(key), value if isinstance(value, dict) else {}
            )


def _is_flat_array(value: dict[str, Any]) -> bool:
    if set(value) - {"dtype", "name"} != {"shape", "data"} or not _stated_size(value):
        return False
    return isinstance(value["data"], list) and not any(isinstance(item, list) for item in value["data"])


def _stated_size(owner: dict[str, Any]) -> tuple[int, int] | None:
    sides = (
        owner.get("shape")
        or owner.get("size")
        or [owner.get("rows"), owner.get("cols", owner.get("columns"))]
    )
    if isinstance(sides, list) and len(sides) == 2 and all(str(side).isdecimal() for side in sides):
        return int(sides[0]), int(sides[1])
    return None


def _matrix(rows: Nest, owner: dict[str, Any], options: TextOptions) -> Any:
    cells, shape, where = flatten(
        [[_cell(item) for item in row] if isinstance(row, list) else row for row in rows]
    )
    for key in owner:
        if re.search("scal|factor|zero_?point|transpos|order|layout", key, re.IGNORECASE):
            note(f"the key {key!r} is not applied to the matrix")
    table = parse_fractions(cells, where).reshape(shape)
    return as_asked(table, options, lambda row: f"row {row + 1}", _stated_size(owner))


def _cell(item: Any) -> Any:
    if isinstance(item, bool):
        return str(int(item))
    return item if isinstance(item, str | list) else json.dumps(item)
