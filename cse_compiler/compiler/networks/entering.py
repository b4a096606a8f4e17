"""What `compile` and `emit` do around the compiling of a model."""

import contextlib
from collections.abc import Iterator

from cse_compiler.base.errors import CompileError, option
from cse_compiler.base.names import short_names_in_errors
from cse_compiler.base.progress import stopwatch
from cse_compiler.compiler.number_rules import checked_input_range
from cse_compiler.compiler.options import Options
from cse_compiler.ir.ranges import Interval
from cse_compiler.model.graph import Model


@contextlib.contextmanager
def compiling(model: Model, options: Options, tune: bool = False) -> Iterator[Model]:
    """Gives the model within `input_range`. Until the block ends, time shows and errors have short names."""
    for keyword, value in ("dtype", options.dtype), ("out_dtype", options.out_dtype), ("tune", tune or None):
        if value is not None:
            raise CompileError(f"{option(keyword).rstrip('=')} is for a matrix; leave it out for a model")
    with stopwatch("compiling the network"), short_names_in_errors(model._known_names):
        yield model if options.input_range is None else _narrowed(model, options.input_range)


def _narrowed(model: Model, input_range: tuple[float, float]) -> Model:
    keyword, narrowed = option("input_range").rstrip("="), model.copy()
    if not (inputs := [name for name in model.input_names if model.type(name).dtype.kind != "f"]):
        raise CompileError(f"{keyword} is for a network's integer inputs, and this one takes only floats")
    for name in inputs:
        own = model.range(name)
        low, high = checked_input_range(input_range, model.type(name).dtype) or own
        if high < own.low or low > own.high:
            raise CompileError(f"{keyword} is {low} to {high}, but {name!r} holds {own.low} to {own.high}")
        narrowed.nx.nodes[name]["range"] = Interval(max(int(low), own.low), min(int(high), own.high))
    return narrowed
