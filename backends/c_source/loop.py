"""The graph as compressed arrays, and the C loop that walks them.

Each sum lists the values that it adds, then those that it subtracts, then those that it multiplies.
For s = x0 + x1 (value 3), y0 = s + 3·x2 and y1 = −s:

    added 2 1 0    subtracted 0 0 1    multiplied 0 1 0    sources 0 1 3 2 3    weights 3
"""

import numpy as np

from cse_compiler.backends.c_source.numbers import Arithmetic, indented, table
from cse_compiler.base.arrays import Array
from cse_compiler.ir.sum_list import SumList

_KINDS = ("added", "subtracted", "multiplied")


class Loop:
    """For a graph with at least one term, as C has no empty arrays."""

    def __init__(self, sum_list: SumList, numbers: Arithmetic) -> None:
        self._sum_list, self._numbers = sum_list, numbers
        weights, owners = numbers.held(sum_list.weights), sum_list.owners
        kinds = np.select([weights == 1, weights == -1], [0, 1], 2)
        self._arrays: dict[str, Array] = {
            name: np.bincount(owners[kinds == kind], minlength=len(sum_list.lengths))
            for kind, name in enumerate(_KINDS)
            if np.any(kinds == kind)
        }
        self._arrays["sources"] = sum_list.sources[np.lexsort((kinds, owners))]
        if "multiplied" in self._arrays:
            self._arrays["weights"] = weights[kinds == 2]
        if sum_list.stage.scale is not None:
            self._arrays["scales"] = numbers.held(sum_list.stage.scale)
        tables = [table(f"{numbers.name}_{name}", values) for name, values in self._arrays.items()]
        self._tables = "".join(text for text, _ in tables)
        self.constant_bytes = sum(size for _, size in tables)
        self.scratch_bytes = sum_list.signals * numbers.bits // 8

    def definitions(self) -> str:
        name, kind = self._numbers.name, self._numbers.type
        return f"""/* Values are x and then the shared sums; sums are the shared ones and then the rows.
 * Each sum takes as many sources as it has terms: first the added, then the subtracted, then the rest. */
{self._tables}
/* The caller's scratch may have any type and alignment, so it is read and written in bytes. */
static {kind} {name}_load(const unsigned char *scratch, size_t index)
{{
    {kind} value;
    unsigned char *bytes = (unsigned char *)&value;
    scratch += index * sizeof value;
{indented(self._each_byte("bytes[{0}] = scratch[{0}];"))}    return value;
}}

static void {name}_store(unsigned char *scratch, size_t index, {kind} value)
{{
    const unsigned char *bytes = (const unsigned char *)&value;
    scratch += index * sizeof value;
{indented(self._each_byte("scratch[{0}] = bytes[{0}];"))}}}
"""

    def body_with_own_values(self, static: bool) -> str:
        """Plain arrays and no cast of a pointer, which is what HLS tools take."""
        values = f"{'static ' * static}{self._numbers.type} values[{self._sum_list.signals}];\n"
        return values + self._body("values[{}]", "values[{}] = {};", "")

    def body_with_scratch(self, stride: str) -> str:
        name = self._numbers.name
        start = "unsigned char *values = (unsigned char *)scratch;\n"
        return start + self._body(f"{name}_load(values, {{}})", f"{name}_store(values, {{}}, {{}});", stride)

    def _each_byte(self, statement: str) -> str:
        """Without a loop, compilers make one move of it."""
        return "".join(statement.format(at) + "\n" for at in range(self._numbers.bits // 8))

    def _body(self, load: str, store: str, stride: str) -> str:
        numbers, name = self._numbers, self._numbers.name
        columns, shared, rows = self._sum_list.columns, self._sum_list.shared, self._sum_list.rows
        value = load.format(f"{name}_sources[term++]")

        def scaled(factor: str, operand: str) -> str:
            # 1u keeps the product unsigned even where int is wider than the sums.
            return f"{'1u * ' * (not numbers.job.is_float)}{numbers.widened(factor)} * {operand}"

        def sums(count: int, first: int, finish: str) -> str:
            updates = (f"+= {value}", f"-= {value}", f"+= {scaled(f'{name}_weights[weight++]', value)}")
            at = f"{first}u + i" if first else "i"
            gathers = "".join(
                f"for (size_t left = {name}_{kind}[{at}]; left > 0; left--)\n    total {update};\n"
                for kind, update in zip(_KINDS, updates, strict=True)
                if kind in self._arrays
            )
            inside = f"{numbers.type} total = {numbers.zero};\n{gathers}{finish}\n"
            return f"for (size_t i = 0; i < {count}u; i++) {{\n{indented(inside)}}}\n" if count else ""

        total = scaled(f"{name}_scales[i]", "total") if "scales" in self._arrays else "total"
        return (
            f"size_t term = 0{', weight = 0' * ('weights' in self._arrays)};\n"
            f"for (size_t i = 0; i < {columns}u; i++)\n"
            f"    {store.format('i', numbers.widened(f'x[i{stride}]'))}\n"
            + sums(shared, 0, store.format(f"{columns}u + i", "total"))
            + sums(rows, shared, f"y[i{stride}] = {numbers.result(total)};")
        )
