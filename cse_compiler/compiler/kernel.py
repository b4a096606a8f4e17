"""The compiled function that users call."""

import os
from functools import cached_property, partial
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from cse_compiler.backends.jit.executable import NEVER, Binary, Executable
from cse_compiler.backends.jit.workers import run_together
from cse_compiler.backends.objects.sections import section_sizes
from cse_compiler.backends.plan import Compiled, Plan
from cse_compiler.base.arrays import Array, round_up
from cse_compiler.base.errors import CompileError, advice
from cse_compiler.base.files import PathLike, write_atomically
from cse_compiler.base.markup import html_table
from cse_compiler.compiler.number_rules import INPUT_TYPES, convert_input
from cse_compiler.compiler.pipeline import program_of
from cse_compiler.compiler.saved_kernel import packed, unpacked

# In terms × vectors: a call this long repays releasing the GIL, or waking another thread.
_LONG_CALL = 100_000
_WORK_PER_THREAD = 4_000_000
_OWN_TYPES = {dtype: dtype for dtype in map(np.dtype, (*INPUT_TYPES, "uint16", "int64"))}


class Kernel(Compiled):
    """y = T @ x as native code. Made by `compile` and `load`; safe to call from several threads."""

    __array_ufunc__ = None  # so that `array @ kernel` is a TypeError, not a loop over objects

    def __init__(self, plan: Plan, threads: int) -> None:
        binary = Binary.of(program_of(plan))
        self._plan, self._binary, self._threads = plan, binary, threads
        self._executable = Executable(binary, self.shape, plan.job)
        self.executed_adders = binary.executed_adders
        work = len(plan.sum_list.sources) + sum(self.shape)
        self._least_share = round_up(-(-_WORK_PER_THREAD // work), binary.lanes)
        long_batch = -(-_LONG_CALL // work)
        self._entry = self._executable.entry(long_batch, 2 * self._least_share if threads > 1 else NEVER)
        self._share_entries = [self._entry]
        if threads > 1:
            self._share_entries = [self._executable.entry(long_batch) for _ in range(threads)]

    def __call__(self, x: object, out: Array | None = None) -> Array:
        """x has shape (N,) or (N, B). The result goes to `out` if that is given."""
        y = self._entry(x, out)
        return y if y is not None else self._call_with_care(x, out)

    def __matmul__(self, x: object) -> Array:
        y = self._entry(x, None)
        return y if y is not None else self._call_with_care(x, None)

    @property
    def nbytes(self) -> int:
        """Machine code and constants."""
        return sum(section_sizes(self._binary.object_code)) + len(self._binary.data)

    @property
    def llvm_ir(self) -> str:
        return self._binary.llvm_ir

    @cached_property
    def assembly(self) -> str:
        return self._plan.job.target.generate(self.llvm_ir, "assembly", jit=True).decode()

    def save(self, path: PathLike) -> None:
        write_atomically(path, packed(self._plan, self._threads))

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (packed(self._plan, self._threads),)

    def _repr_html_(self) -> str:
        facts = {
            "shape": "{}×{}".format(*self.shape),
            "types": f"{self.dtype} → {self.out_dtype}",
            "backend": self.backend,
            "target": self.target,
            "passes": self.passes,
            "adders": self._plan.sum_list.adders,
            "executed adders": self.executed_adders,
            "bytes": self.nbytes,
        }
        return html_table(list(facts), [list(facts.values())]) + f"<pre>{escape(self.explain())}</pre>"

    def _call_with_care(self, given: object, out: Array | None) -> Array:
        """Everything that the native entry point declines: conversions, errors, overlaps and threads."""
        rows, columns = self.shape
        x = convert_input(given, self.dtype)
        if x.ndim not in (1, 2) or x.shape[0] != columns:
            hint = (
                advice("; pass x.T", "; put each vector in a column")
                if x.ndim == 2 and x.shape[1] == columns
                else ""
            )
            raise CompileError(
                f"x has shape {x.shape}, but T is {rows}x{columns} and needs ({columns},) or "
                f"({columns}, B){hint}"
            )
        self._check_range(x)
        shape = (rows, *x.shape[1:])
        if out is not None:
            self._check_out(out, shape)
        x = x if x.flags.forc else np.ascontiguousarray(x)
        in_place = (
            out is not None and out.flags.forc and out.flags.aligned and not np.may_share_memory(x, out)
        )
        y = _plain(out) if out is not None and in_place else np.empty(shape, self.out_dtype)
        if y.size:
            self._run(_plain(x), y)
        if out is None:
            return y
        if not in_place:
            out[...] = y
        return out

    def _check_range(self, x: Array) -> None:
        if self.input_range is not None:
            low, high = np.array(self.input_range, x.dtype)
            if (outside := ~((low <= x) & (x <= high))).any():
                raise CompileError(
                    f"x holds {x[outside].flat[0]}, outside this kernel's input range, {low} to {high}"
                )

    def _check_out(self, out: object, shape: tuple[int, ...]) -> None:
        if not isinstance(out, np.ndarray):
            raise CompileError(f"out must be a numpy array, not {type(out).__name__}")
        if out.shape != shape or out.dtype != self.out_dtype:
            raise CompileError(
                f"out must be {self.out_dtype} of shape {shape}, not {out.dtype} of shape {out.shape}"
            )
        if not out.flags.writeable:
            raise CompileError("out is read-only; pass a writable array, or leave it out")

    def _run(self, x: Array, y: Array) -> None:
        batch = x.shape[1] if x.ndim == 2 else 1
        shares = max(1, min(self._threads, batch // self._least_share))
        if shares == 1:
            self._run_share(0, x, y)
            return
        step = round_up(-(-batch // shares), self._binary.lanes)
        parts = [(x[:, first : first + step], y[:, first : first + step]) for first in range(0, batch, step)]
        run_together(
            [partial(self._run_share, number, *part) for number, part in enumerate(parts)], self._threads
        )

    def _run_share(self, number: int, x: Array, y: Array) -> None:
        if self._share_entries[number](x, y) is None:
            raise RuntimeError("the native entry point declined arrays that were prepared for it")


def load(path: PathLike) -> Kernel:
    """Open a saved kernel. Its data is verified and then compiled; no code in the file ever runs."""
    try:
        return from_bytes(Path(path).read_bytes())
    except OSError as error:
        raise CompileError(f"cannot read {os.fspath(path)}: {error.strerror or error}") from error
    except CompileError as error:
        raise CompileError(f"{os.fspath(path)}: {error}") from error


def from_bytes(content: bytes) -> Kernel:
    """Pickles name this function, so it must stay here."""
    return Kernel(*unpacked(content))


def _plain(array: Array) -> Array:
    """The same memory as a base-class array with numpy's own instance of its type."""
    return np.asarray(array).view(_OWN_TYPES[array.dtype])
