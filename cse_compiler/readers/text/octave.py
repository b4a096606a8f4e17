"""What Octave's `save` writes by default: comment lines that say how the numbers under them are laid out."""

import re
from functools import partial
from typing import Any

import numpy as np

from cse_compiler.base.errors import CompileError
from cse_compiler.readers.decoding import content_lines, parse_numbers
from cse_compiler.readers.file import File
from cse_compiler.readers.several import each_of
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text.entries import assemble


def read(file: File) -> list[Tensor]:
    _, *parts = re.split(r"(?m)^[#%] name: (.*)\n", file.text)
    return each_of(
        [(name.strip(), partial(_matrix, body)) for name, body in zip(parts[::2], parts[1::2], strict=True)]
    )


def _matrix(body: str) -> Any:
    facts = dict(re.findall(r"(?m)^[#%] (\w+): (.*\S)", body))
    kind = facts.get("type", "").removeprefix("global ")
    if not re.fullmatch(r"((sparse )?(bool )?|(float )?(diagonal )?|u?int\d+ )matrix", kind):
        raise CompileError(f"Octave's type {kind!r} is not read")
    cells = [cell for _, line in content_lines(body, "#%") for cell in line.split()]
    if facts.get("ndims", "2") != "2":
        raise CompileError(f"it has {facts['ndims']} dimensions; reshape it to two")
    if "ndims" in facts:
        facts["rows"], facts["columns"], *cells = cells
    shape = int(facts["rows"]), int(facts["columns"])
    count = (
        3 * int(facts["nnz"])
        if "sparse" in kind
        else min(shape)
        if "diagonal" in kind
        else shape[0] * shape[1]
    )
    if len(cells) != count:
        raise CompileError(f"expected {count} numbers but found {len(cells)}; it may be truncated")

    def where(index: int) -> str:
        return f"entry {index + 1}"

    if "sparse" in kind:
        rows, columns = (parse_numbers(cells[at::3], where, True) for at in (0, 1))
        return assemble(shape, rows, columns, parse_numbers(cells[2::3], where), where, base=1)
    values = parse_numbers(cells, where)
    if "diagonal" in kind:
        return assemble(shape, np.arange(count), np.arange(count), values, where, base=0)
    return values.reshape(shape, order="F" if "ndims" in facts else "C")
