"""Runs a search loop as plain Python. Lists stand in for its arrays, since they are faster to index."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np


def run_uncompiled(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    copies = [_as_lists(argument) for argument in arguments]
    with np.errstate(over="ignore"):  # the random generator wraps
        result = function(*copies)
    for argument, copy in zip(arguments, copies, strict=True):
        _write_back(argument, copy)
    return result


def _as_lists(value: Any) -> Any:
    if isinstance(value, tuple):
        return type(value)(*map(_as_lists, value))
    if not isinstance(value, np.ndarray):
        return value
    if not (names := value.dtype.names):
        return value.tolist()
    records = zip(*(value[name].tolist() for name in names), strict=True)
    return [SimpleNamespace(**dict(zip(names, record, strict=True))) for record in records]


def _write_back(value: Any, copy: Any) -> None:
    if isinstance(value, tuple):
        for part, part_copy in zip(value, copy, strict=True):
            _write_back(part, part_copy)
    elif isinstance(value, np.ndarray) and value.dtype.names:
        for name in value.dtype.names:
            value[name] = np.array([getattr(record, name) for record in copy], value[name].dtype)
    elif isinstance(value, np.ndarray):
        value[:] = np.array(copy, value.dtype)
