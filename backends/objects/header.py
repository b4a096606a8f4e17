"""The C header of a kernel."""

import re
from collections.abc import Callable

from cse_compiler.backends.job import Job
from cse_compiler.backends.objects.exports import Exports
from cse_compiler.base.arrays import DType
from cse_compiler.base.errors import CompileError

_KEYWORDS = """
alignas alignof and and_eq asm auto bitand bitor bool break case catch char class co_await co_return
co_yield compl concept const const_cast consteval constexpr constinit continue decltype default delete do
double dynamic_cast else enum explicit export extern false float for friend goto if inline int linux long
main mutable namespace new noexcept not not_eq nullptr offsetof operator or or_eq private protected
public register reinterpret_cast requires restrict return short signed sizeof static static_assert
static_cast std struct switch template this thread_local throw true try typedef typeid typename typeof
typeof_unqual union unix unsigned using virtual void volatile while xor xor_eq NULL memcpy memmove memset
"""
# Names that belong to the compiler, to <stdint.h> or to <stddef.h>.
_RESERVED = re.compile(
    r"_[A-Z_]\w*|(u?int\w*|size|ptrdiff|wchar|char\d+|max_align|nullptr)_t"
    r"|(U?INT\w*|SIZE|PTRDIFF|WCHAR|WINT|SIG_ATOMIC)_(MIN|MAX|C|WIDTH)"
)


def is_usable(name: str) -> bool:
    return (
        name.isascii()
        and name.isidentifier()
        and name not in _KEYWORDS.split()
        and not _RESERVED.fullmatch(name)
    )


def check_name(name: str) -> None:
    if not isinstance(name, str) or not is_usable(name):
        raise CompileError(
            f"name {name!r} is not a usable C identifier: use letters, digits and _, start with a letter, "
            "and avoid words that C or C++ reserve"
        )


def identifier_from(text: str, usable: Callable[[str], bool] = is_usable) -> str:
    """A usable name that resembles a file's or a tensor's."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", text).strip("_")[-48:].strip("_")
    return name if usable(name) else f"kernel_{name}".rstrip("_")


def c_type(dtype: DType) -> str:
    return {"float32": "float", "float64": "double"}.get(dtype.name, f"{dtype.name}_t")


def _type_check(name: str, job: Job) -> str:
    """On some machines a compiler flag changes the width of size_t or double."""
    if not job.target.custom:
        return ""
    widths = f"sizeof(size_t) == {job.target.pointer_bytes}"
    if "double" in (c_type(job.x_dtype), c_type(job.y_dtype)):
        widths += " && sizeof(double) == 8"
    return f"\ntypedef char {name}_types_match_the_object[{widths} ? 1 : -1];\n"


def range_text(macro: str, input_range: tuple[float, float] | None, x: str = "x") -> str:
    if input_range is None:
        return ""
    low, high = input_range
    return f"""
/* Every entry of {x} must lie in this range, or y is wrong. Nothing checks that. */
#define {macro}_INPUT{x[1:]}_MIN ({low})
#define {macro}_INPUT{x[1:]}_MAX ({high})
"""


def header_text(
    name: str, shape: tuple[int, int], job: Job, backend: str, exports: Exports, firmware_text: str = ""
) -> str:
    macro, (rows, columns) = name.upper(), shape
    arguments = f"const {c_type(job.x_dtype)} *x, {c_type(job.y_dtype)} *y"
    batch = f"""
/* The same for x[{columns}][batch] and y[{rows}][batch]. */
void {name}_batch({arguments}, size_t batch, void *scratch);
"""
    return f"""/* y = T x for a constant {rows} x {columns} matrix.
 * Made by cse-compiler: backend {backend}, target {job.target.name}. */
#ifndef CSEC_{name}_H
#define CSEC_{name}_H

#include <stddef.h>
#include <stdint.h>

#define {macro}_ROWS {rows}
#define {macro}_COLUMNS {columns}
#define {macro}_SCRATCH_BYTES {exports.scratch_bytes}
{firmware_text}{range_text(macro, job.input_range)}{_type_check(name, job)}
{functions_text(name, arguments, columns, rows, exports, batch if job.batch > 1 else "")}"""


def stack_text(macro: str, stack_bytes: int) -> str:
    return f"#define {macro}_STACK_BYTES {stack_bytes} /* at most, besides the scratch */\n"


def functions_text(
    name: str, arguments: str, columns: int, rows: int, exports: Exports, more: str = ""
) -> str:
    return declared(f"""/* Reads x[{columns}] and overwrites y[{rows}]; they must not overlap.
 * Its scratch {scratch_text(exports)}. */
void {name}({arguments});

/* Always re-entrant. scratch is {name.upper()}_SCRATCH_BYTES bytes, with any alignment and content. */
void {name}_r({arguments}, void *scratch);
{more}""")


def scratch_text(exports: Exports) -> str:
    return "is static, so it is NOT re-entrant" if exports.static_scratch else "is on the stack"


def declared(functions: str) -> str:
    """For C and C++, and with the end of the header."""
    return f"""#ifdef __cplusplus
extern "C" {{
#endif

{functions}
#ifdef __cplusplus
}}
#endif

#endif
"""
