"""How search loops are compiled, seeded and driven."""

import logging
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable

from cse_compiler.base.arrays import Array
from cse_compiler.passes.search.caching import FolderCache
from cse_compiler.passes.search.uncompiled import run_uncompiled

Seed = int | tuple[int, ...]
_Function = TypeVar("_Function", bound=Callable[..., Any])
# The loops allocate nothing. Without reference counts, passing arrays is free.
_OPTIONS = {"nogil": True, "_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_UNCOMPILED_STEPS = 1_000_000  # for each loop in a process: a second or two, well below the time to compile


def native(function: _Function) -> _Function:
    """Compile a function for Python to call."""
    return cast(_Function, _Loop(function, None))


def native_unless_tiny(steps: Callable[..., int]) -> Callable[[_Function], _Function]:
    """Like `native`, but calls of few `steps(*arguments)` do not wait for the compiler."""

    def decorate(function: _Function) -> _Function:
        return cast(_Function, _Loop(function, steps))

    return decorate


def inner(function: _Function) -> _Function:
    """A function that only search loops call.

    It needs no wrapper for Python, and numba does not compile it again for each constant argument.
    """
    return cast(_Function, register_jitable(**_OPTIONS)(function))


class _Loop:
    def __init__(self, function: Callable[..., Any], steps: Callable[..., int] | None) -> None:
        self.function, self.compiled = function, numba.njit(**_OPTIONS)(function)
        self._steps, self._steps_left = steps, _UNCOMPILED_STEPS
        self._cache: FolderCache | None = None
        with suppress(RuntimeError):  # neither the install nor the user's cache folder is writable
            self._cache = self.compiled._cache = FolderCache(function)

    def __call__(self, *arguments: Any) -> Any:
        if not self.compiled.overloads and not (self._cache and self._cache.has_code()):
            if self._steps and (steps := self._steps(*arguments)) <= self._steps_left:
                self._steps_left -= steps
                return run_uncompiled(self.function, arguments)
            _announce_compiling()
        return self.compiled(*arguments)


@cache
def _announce_compiling() -> None:
    logging.getLogger("cse_compiler").warning(
        "Compiling inner loops for this machine. That takes a few seconds, and later runs reuse it."
    )


def random_state(seed: Seed) -> Array:
    return np.random.SeedSequence(seed).generate_state(1, np.uint64)


@inner
def random_below(state: Array, bound: int) -> int:
    """A uniform draw from range(bound), bound ≤ 2**32, from the top bits of a 64-bit LCG."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return int(np.int64((state[0] >> np.uint64(32)) * np.uint64(bound) >> np.uint64(32)))
