"""A sparse matrix as SciPy, MATLAB or Octave prints it: one "(row, column) value" a line."""

import re

from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError, option
from cse_compiler.readers.decoding import ELISION, content_lines, parse_numbers, why_not_a_number
from cse_compiler.readers.file import File
from cse_compiler.readers.tensor import Tensor
from cse_compiler.readers.text.entries import assemble, on_lines
from cse_compiler.readers.text.matlab_display import FACTOR, parse_scaled
from cse_compiler.readers.text.titles import check_title
from cse_compiler.readers.text.triplets import spanned_shape

_ENTRY = re.compile(r"\((?:np\.\w+\()?\s*(\d+)\)?\s*,\s*(?:np\.\w+\()?(\d+)\)?\s*\)\s*(?:->)?\s*(\S.*)")
# What each program prints above the entries, and the index that it starts at.
_BANNERS = (
    (r"with (?:(?P<count>\d+) stored elements|.*\)) and shape \((?P<rows>\d+), (?P<columns>\d+)\)", 0),
    (r"\(rows = (?P<rows>\d+), cols = (?P<columns>\d+), nnz = (?P<count>\d+)", 1),
    (r"(?P<rows>\d+)\s*[x×]\s*(?P<columns>\d+) sparse \w+ \w+(?: \w+)?(?: \((?P<count>\d+) nonzero)?", 1),
)


def read(file: File) -> list[Tensor]:
    titles, numbers, entries, factor = [], [], [], None
    for number, line in content_lines(file.text, "#%"):
        if entry := _ENTRY.fullmatch(line):
            numbers.append(number)
            entries.append(entry)
        elif ELISION.fullmatch(line.split()[0]):
            raise CompileError(f"line {number}: {why_not_a_number('...')}")
        elif line in (">>", ">>>"):
            continue
        elif entries or re.match(r"\W*\d+\s*[,;]\s*\d|\(|[-\d.\s]+$", line):
            raise CompileError(f"line {number}: expected '(row, column) value', not {line[:40]!r}")
        elif not factor and (found := FACTOR.fullmatch(line)):
            factor = found[1]
        else:
            check_title(number, line)
            titles.append(line)
    if not entries:
        raise CompileError("it describes a sparse matrix but lists no entries; save it with scipy.io.mmwrite")
    where = on_lines(numbers)
    rows, columns = (parse_numbers([entry[at] for entry in entries], where, True) for at in (1, 2))
    values = parse_scaled([{"True": "1", "False": "0"}.get(one[3], one[3]) for one in entries], where, factor)
    shape, base = file.options.shape, file.options.triplets
    for pattern, first_index in _BANNERS:
        if banner := re.search(pattern, " ".join(titles)):
            if banner["count"] and int(banner["count"]) != len(entries):
                raise CompileError(
                    f"it says {banner['count']} entries but lists {len(entries)}; it may be truncated"
                )
            shape, base = shape or (int(banner["rows"]), int(banner["columns"])), first_index
    if base is None:
        base = _first_index(entries[0][0], rows, columns)
    shape = shape or spanned_shape(rows, columns, base)
    return [Tensor(file.name, assemble(shape, rows, columns, values, where, base))]


def _first_index(line: str, rows: Array, columns: Array) -> int:
    """Each program has a spelling of its own, and MATLAB goes column by column."""
    if not (rows.all() and columns.all()) or re.match(r"\(\d+, \d+\)\t", line):
        return 0
    if "->" in line or (re.match(r"\(\d+,\d+\)  ", line) and all(columns[1:] >= columns[:-1])):
        return 1
    raise CompileError(
        f"its indices may start at 0 or at 1; pass {option('triplets', 0)} for SciPy's, "
        f"or {option('triplets', 1)} for MATLAB's"
    )
