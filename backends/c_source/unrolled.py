"""The graph as straight-line C, with a variable for each value."""

import numpy as np

from cse_compiler.backends.c_source.numbers import Arithmetic
from cse_compiler.ir.sum_list import SumList

_TERMS_A_STATEMENT = 6  # compilers parse a long sum by recursion


def unrolled_body(sum_list: SumList, numbers: Arithmetic, stride: str) -> str:
    """`stride` follows each index of x and y."""
    columns, kind = sum_list.columns, numbers.type
    weights, starts = numbers.held(sum_list.weights).tolist(), sum_list.starts.tolist()
    operands = [f"x{at}" if at < columns else f"s{at - columns}" for at in sum_list.sources.tolist()]
    scale = sum_list.stage.scale
    scales = [1] * sum_list.rows if scale is None else numbers.held(scale).tolist()

    def total(terms: list[tuple[str, float]], so_far: str = "") -> str:
        for operand, weight in terms:
            product = numbers.times(operand, abs(weight))
            if so_far:
                so_far += f" {'-' if weight < 0 else '+'} {product}"
            else:
                so_far = product if weight >= 0 else f"{'-' if numbers.job.is_float else '0u - '}{product}"
        return so_far or numbers.zero

    lines = [
        f"{kind} x{at} = {numbers.widened(f'x[{at}{stride}]')};"
        for at in np.flatnonzero(sum_list.uses[:columns]).tolist()
    ] or ["(void)x;"]
    for number in range(sum_list.shared + sum_list.rows):
        row = number - sum_list.shared
        name = f"s{number}" if row < 0 else f"y{row}"
        terms = [(operands[at], weights[at]) for at in range(starts[number], starts[number + 1])]
        lines.append(f"{kind} {name} = {total(terms[:_TERMS_A_STATEMENT])};")
        for at in range(_TERMS_A_STATEMENT, len(terms), _TERMS_A_STATEMENT):
            lines.append(f"{name} = {total(terms[at : at + _TERMS_A_STATEMENT], name)};")
        if row >= 0:
            lines.append(f"y[{row}{stride}] = {numbers.result(total([(name, scales[row])]))};")
    return "\n".join(lines) + "\n"
