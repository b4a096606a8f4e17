"""How often each loop body and each branch of a function runs in one call.

Bounds and conditions often depend on the indices of the loops around them, as at the border of an image.
So they are computed in numpy for a few hundred of the iterations, spread evenly, and averaged.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir

from cse_compiler.backends.codegen.function import Function, Scope

_SAMPLES = 512
_ARITHMETIC = {"add": np.add, "sub": np.subtract, "mul": np.multiply}
_LOGIC = {"and": np.minimum, "or": np.maximum, "xor": lambda first, second: abs(first - second)}
_RELATIONS = {"eq": (0,), "ne": (-1, 1), "lt": (-1,), "le": (-1, 0), "gt": (1,), "ge": (0, 1)}


def frequencies(code: Function) -> dict[Scope, float]:
    """Where it depends on data, a branch is taken half of the time, and a loop makes one trip."""
    known: dict[Any, Any] = {}  # for values of the code, a number or one for each sample; NaN if unknown
    for value, choices in code.choices.items():
        known[value] = choices[(_spread(len(known)) * len(choices)).astype(int)].astype(float)
    runs: dict[Scope, Any] = {}
    for scope in dict.fromkeys(code.scopes.values()):  # each comes after those around it
        times: Any = 1
        if scope.condition is not None:
            times = np.where(np.isnan(holds := _value(scope.condition, known)), 0.5, holds)
        elif scope.counter:
            index, *bounds = scope.counter
            start, stop, step = (_value(bound, known) for bound in bounds)
            times = np.fmax(np.ceil((stop - start) / step), 1)
            known[index] = start + step * np.floor(_spread(len(known)) * times)
        runs[scope] = runs[scope.outer] * times if scope.outer else 1
    return {scope: float(np.mean(times)) for scope, times in runs.items()}


@cache
def _spread(seed: int) -> Any:
    """Evenly over 0..1, in an order that is independent of that for any other seed."""
    return (np.random.default_rng(seed).permutation(_SAMPLES) + 0.5) / _SAMPLES


def _value(raw: Any, known: dict[Any, Any]) -> Any:
    if isinstance(raw, ir.Constant):
        return raw.constant
    if raw in known or not isinstance(raw, ir.Instruction):
        return known.get(raw, np.nan)
    operands = (_value(operand, known) for operand in raw.operands)
    if raw.opname in ("zext", "sext", "trunc"):
        return next(operands)
    if raw.opname == "select":
        condition, first, second = operands
        return condition * first + (1 - condition) * second
    if raw.opname == "icmp":
        first, second = (one % 2.0**32 if raw.op[0] == "u" else one for one in operands)
        sign = np.sign(first - second)
        return np.where(np.isnan(sign), np.nan, sum(sign == one for one in _RELATIONS[raw.op[-2:]]))
    operation: Any = (_LOGIC if raw.type == ir.IntType(1) else _ARITHMETIC).get(raw.opname)
    return operation(*operands) if operation else np.nan
