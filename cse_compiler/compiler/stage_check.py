"""Verifies an output stage from outside. Native code reads an entry of each array for every row."""

from typing import Any

import numpy as np

from cse_compiler.base.arrays import Array, is_whole
from cse_compiler.base.errors import CompileError
from cse_compiler.compiler.number_rules import INPUT_TYPES
from cse_compiler.compiler.options import Options
from cse_compiler.ir.output_stage import OutputStage

STEPS = ("bias", "multiplier", "shift", "thresholds", "step", "offset", "low", "high")
_Y_TYPES = (*INPUT_TYPES, "uint16", "int64")
_LIMITS = {"multiplier": (-(2**31), 2**31 - 1), "shift": (-31, 30)}


def checked_stage(
    rows: int, options: Options, steps: dict[str, Array], dtype: str | None = None, rounds_twice: bool = True
) -> OutputStage:
    """All but the scale, which belongs to the graph."""
    _require(dtype is None or dtype in _Y_TYPES, "y has an unknown type")
    _require(isinstance(rounds_twice, bool), "its rounding is unknown")
    _require(("multiplier" in steps) == ("shift" in steps), "a multiplier and a shift go together")
    sums_are_floats = np.dtype(options.dtype).kind == "f"
    levels_are_floats = dtype is not None and np.dtype(dtype).kind == "f"
    is_float = sums_are_floats
    for name in (name for name in STEPS if name in steps):
        array = steps[name]
        shaped = array.ndim == 1 + (name == "thresholds") and len(array) == rows and array.size
        _require(shaped and array.dtype.kind in "iuf", f"{name} lacks a number for each row")
        is_float &= name not in _LIMITS
        _require(not np.isnan(array).any(), f"{name} holds NaN")
        if not is_float:
            low, high = _LIMITS.get(name, (-(2**63), 2**63 - 1))
            fits = low <= array.min().item() and array.max().item() <= high
            _require(fits and is_whole(array), f"{name} must hold whole numbers from {low} to {high}")
        if name == "thresholds":
            is_float = levels_are_floats or (dtype is None and sums_are_floats)
    if "low" in steps and "high" in steps:
        _require(np.all(steps["low"] <= steps["high"]), "its clamp is empty")
    parts: dict[str, Any] = {**steps, "dtype": None if dtype is None else np.dtype(dtype)}
    return OutputStage(**parts, rounds_twice=rounds_twice)


def _require(holds: object, otherwise: str) -> None:
    if not holds:
        raise CompileError(f"its output stage is damaged: {otherwise}")
