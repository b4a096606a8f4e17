"""The unrolled inner loop that the yardsticks share, so that none is handicapped."""

from collections.abc import Callable

from cse_compiler.backends.codegen.program import Program, Tile
from cse_compiler.backends.codegen.values import Value


def unroll_for(program: Program, average_length: float) -> int:
    return 1 if program.job.smallest or average_length < 6 else 4


def for_range(code: Tile, start: Value, end: Value, unroll: int, body: Callable[[Value, int], None]) -> None:
    """Call body(at, ahead) so that at + ahead covers range(start, end)."""
    if unroll > 1:
        whole = start + ((end - start) & -unroll)
        with code.loop(start, whole, unroll) as at:
            for ahead in range(unroll):
                body(at, ahead)
        start = whole
    with code.loop(start, end) as at:
        body(at, 0)


def sum_range(
    code: Tile, start: Value, end: Value, unroll: int, add: Callable[[Value, Value, int], Value]
) -> Value:
    """Fold add(total, at, ahead) over a range. Floats get several totals, to hide their latency."""
    job = code.program.job
    vectors = job.tiles(code.lanes)[1]
    count = max(1, unroll // vectors) if job.is_float and job.target.hosted else 1
    totals = [code.variable(code.zero()) for _ in range(count)]

    def body(at: Value, ahead: int) -> None:
        totals[ahead % count].value = add(totals[ahead % count].value, at, ahead)

    for_range(code, start, end, unroll, body)
    return sum((total.value for total in totals[1:]), totals[0].value)
