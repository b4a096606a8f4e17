"""How search loops are compiled, seeded and driven."""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from cse_compiler.arrays import Array

_Function = TypeVar("_Function", bound=Callable[..., Any])


def native(function: _Function) -> _Function:
    """Compile a function that allocates nothing. Without reference counts, passing arrays is free."""
    options = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the install nor the user's cache folder is writable
        return cast(_Function, numba.njit(**options)(function))


def random_state(seed: int) -> Array:
    return np.random.SeedSequence(seed).generate_state(1, np.uint64)


@native
def random_below(state: Array, bound: int) -> int:
    """A uniform draw from range(bound), bound ≤ 2**32, from the top bits of a 64-bit LCG."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return int(np.int64((state[0] >> np.uint64(32)) * np.uint64(bound) >> np.uint64(32)))


def progress(label: str, total: int | None, unit: str) -> Any:
    """A bar that appears only on a terminal, and only once a search has run for a while.

    Searches return to Python between short slices of work, which also lets Ctrl-C through.
    """
    from tqdm import tqdm

    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(desc=label, total=total, unit=unit, delay=0.5, leave=False, disable=not on_terminal)
