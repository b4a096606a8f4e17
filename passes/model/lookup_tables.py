"""Where bytes depend on a single earlier byte through a function, makes one lookup table of all the steps."""

from typing import NamedTuple

import numpy as np

from cse_compiler.base.arrays import Array
from cse_compiler.model.graph import Model
from cse_compiler.model.numbers import limits
from cse_compiler.model.steps import Activation, Constant, Lookup


class _Table(NamedTuple):
    """A tensor's value for each code of its source. A constant has no source."""

    source: str | None
    values: Array
    has_function: bool = False  # on the way here; plain arithmetic is quicker than a table


@np.errstate(all="ignore")
def lookup_tables(model: Model) -> None:
    tables: dict[str, _Table] = {}
    for name in model.order():
        step, dtype = model.step(name), model.type(name).dtype
        if isinstance(step, Constant) and step.value.size == 1:
            tables[name] = _Table(None, step.value.ravel())
        elif table := _table_of(model, name, tables):
            tables[name], is_done = table, isinstance(step, Lookup) and model.inputs(name) == (table.source,)
            if table.source and table.has_function and dtype.itemsize == 1 and not is_done:
                model.put(name, Lookup(table.values), table.source)
        elif dtype.itemsize == 1:
            tables[name] = _Table(name, (np.arange(256) + limits(dtype)[0]).astype(dtype))


def _table_of(model: Model, name: str, tables: dict[str, _Table]) -> _Table | None:
    step, sources = model.step(name), model.inputs(name)
    if not (step.is_elementwise and all(source in tables for source in sources)):
        return None
    inputs = [tables[source] for source in sources]
    is_uniform = step.ignores_layout or (step.broadcast and not any(map(np.ndim, step.parameters.values())))
    if not is_uniform or len(roots := {one.source for one in inputs} - {None}) != 1:
        return None
    values = step.rearranged((1,), np.asarray).evaluate(*(one.values[:, None] for one in inputs))
    has_function = isinstance(step, Activation | Lookup) or any(one.has_function for one in inputs)
    return _Table(roots.pop(), values.ravel(), has_function)
