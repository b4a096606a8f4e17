"""The unrolled inner loop that the yardsticks share, so that none is handicapped."""

from collections.abc import Callable

from cse_compiler.backends.codegen.program import Program, Tile
from cse_compiler.backends.codegen.values import Value


def unroll_for(program: Program, average_length: float) -> int:
    return 1 if program.job.for_size or average_length < 6 else 4


def sum_range(
    code: Tile, start: Value, end: Value, unroll: int, add: Callable[[Value, Value, int], Value]
) -> Value:
    """Fold add(total, at, ahead) over at + ahead in a range. Floats get several totals, for their latency."""
    job = code.program.job
    vectors = job.tiles(code.lanes)[1]
    count = max(1, unroll // vectors) if job.is_float and job.target.hosted else 1
    totals = [code.variable(code.zero()) for _ in range(count)]
    for step in dict.fromkeys([unroll, 1]):
        stop = start + ((end - start) & -step) if step > 1 else end
        with code.loop(start, stop, step) as at:
            for ahead in range(step):
                totals[ahead % count].value = add(totals[ahead % count].value, at, ahead)
        start = stop
    return sum((total.value for total in totals[1:]), totals[0].value)
