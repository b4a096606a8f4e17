"""SMS, of LinBox and PLinOpt: "rows columns type", one "row column value" a line, and "0 0 0" to end."""

import re

from cse_compiler.base.errors import CompileError
from cse_compiler.readers.decoding import content_lines, parse_fractions, parse_numbers
from cse_compiler.readers.file import File
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text.entries import assemble, on_lines


def read(file: File) -> list[Tensor]:
    lines = [(number, line.split()) for number, line in content_lines(file.text, "#%")]
    size = lines and re.fullmatch(r"(\d{1,18}) (\d{1,18}) [A-Z]", " ".join(lines[0][1]), re.IGNORECASE)
    if not size:
        raise CompileError("an SMS file starts with its rows, its columns and a letter, such as '2 3 M'")
    if len(lines) < 2 or lines[-1][1] != ["0", "0", "0"]:
        raise CompileError(
            "its last line is not '0 0 0', so it is truncated or has more text after the matrix"
        )
    entries = lines[1:-1]
    for number, words in entries:
        if len(words) != 3:
            raise CompileError(f"line {number}: expected a row, a column and a value")
    where = on_lines([number for number, _ in entries])
    rows, columns = (parse_numbers([words[at] for _, words in entries], where, True) for at in (0, 1))
    values = parse_fractions([words[2] for _, words in entries], where)
    return [Tensor(file.name, assemble((int(size[1]), int(size[2])), rows, columns, values, where, base=1))]
