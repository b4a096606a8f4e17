"""The compiled function that users call."""

import math
from functools import cached_property
from html import escape
from typing import Any

import numpy as np

from cse_compiler.backends.jit.executable import Executable
from cse_compiler.backends.objects.sections import section_sizes
from cse_compiler.backends.plan import Compiled
from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError, advice
from cse_compiler.base.files import PathLike, write_atomically
from cse_compiler.base.limits import return_memory
from cse_compiler.base.markup import html_table
from cse_compiler.compiler.lowering import BIG_ENTRIES
from cse_compiler.compiler.number_rules import INPUT_TYPES, check_out, check_range, convert_input
from cse_compiler.compiler.programs import Programs
from cse_compiler.compiler.saved_kernel import packed, unpacked
from cse_compiler.ir.sum_list import SumList

_MOST_COUNTED = 2**23
_OWN_TYPES = {dtype: dtype for dtype in map(np.dtype, (*INPUT_TYPES, "uint16", "int64"))}


class Kernel(Compiled):
    """y = T @ x as native code: call it, or write `kernel @ x`. Made by `compile` and `load`.

    Several threads may call it at once, and long calls release the GIL.
    """

    __array_ufunc__ = None  # so that `array @ kernel` is a TypeError, not a loop over objects

    def __init__(self, programs: Programs) -> None:
        self._programs, self._plan = programs, programs.plan
        runners = [member.runner for member in self._programs.members]
        self._binary = runners[0].parts[0]
        self._executable = Executable(runners, self.shape, self._plan.job, programs.threads)
        self._entry = self._executable.entry
        self.executed_adders = sum(part.executed_adders for part in runners[0].parts)

    def __call__(self, x: object, out: Array | None = None) -> Array:
        """T @ x, where x has the shape (N,), or (N, B) with a vector in each column.

        Both memory orders are read in place, so pass `batch.T` for an array of (B, N). The result goes to
        `out` if that is given. Other strides, other byte orders and an overlap with `out` cost a copy.
        """
        y = self._entry(x, out)
        return y if y is not None else self._call_with_care(x, out)

    def __matmul__(self, x: object) -> Array:
        y = self._entry(x, None)
        return y if y is not None else self._call_with_care(x, None)

    @property
    def nbytes(self) -> int:
        """Machine code and constants, of all its programs."""
        parts = [part for member in self._programs.members for part in member.runner.parts]
        constants = {id(part.data): len(part.data) for part in parts}
        return sum(sum(section_sizes(part.object_code)) for part in parts) + sum(constants.values())

    def explain(self) -> str:
        """Why this backend was chosen, which microkernel runs, and what runs at other batches."""
        return "\n".join([super().explain(), *self._programs.describe()])

    @property
    def llvm_ir(self) -> str:
        """Of the program for the batch that it was compiled for."""
        return self._binary.llvm_ir

    @cached_property
    def assembly(self) -> str:
        """Of the same program as `llvm_ir`."""
        return self._plan.job.target.generate(self.llvm_ir, "assembly", jit=True).decode()

    def save(self, path: PathLike) -> None:
        """Write a .csek file. It holds data alone, from which `load` builds the code with no search."""
        write_atomically(path, packed(self._programs))

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (packed(self._programs),)

    @property
    def _adders(self) -> int | None:
        """Of the graph; None if counting them would take building a huge one."""
        is_huge = not isinstance(self._plan.source, SumList) and math.prod(self.shape) > _MOST_COUNTED
        return None if is_huge else self._plan.sum_list.adders

    def _lean(self) -> "Kernel":
        """To be called once all that went into its making is out of reach."""
        if math.prod(self.shape) >= BIG_ENTRIES and not isinstance(self._plan.source, SumList):
            return_memory()
        return self

    def _repr_html_(self) -> str:
        facts = {
            "shape": "{}×{}".format(*self.shape),
            "types": f"{self.dtype} → {self.out_dtype}",
            "backend": self.backend,
            "microkernel": self.microkernel,
            "target": self.target,
            "passes": self.passes,
            "adders": self._adders,
            "executed adders": self.executed_adders,
            "bytes": self.nbytes,
        }
        return html_table(list(facts), [list(facts.values())]) + f"<pre>{escape(self.explain())}</pre>"

    def _call_with_care(self, given: object, out: Array | None) -> Array:
        """Everything that the native entry point declines: conversions, errors and overlaps."""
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
        check_range(x, self.input_range)
        shape = (rows, *x.shape[1:])
        if out is not None:
            check_out(out, shape, self.out_dtype)
        x = x if x.flags.forc else np.ascontiguousarray(x)
        in_place = (
            out is not None and out.flags.forc and out.flags.aligned and not np.may_share_memory(x, out)
        )
        y = _plain(out) if out is not None and in_place else np.empty(shape, self.out_dtype)
        if y.size and self._entry(_plain(x), y) is None:
            raise RuntimeError("the native entry point declined arrays that were prepared for it")
        if out is None:
            return y
        if not in_place:
            out[...] = y
        return out


def from_bytes(content: bytes) -> Kernel:
    """Pickles name this function, so it must stay here."""
    return Kernel(unpacked(content))._lean()


def _plain(array: Array) -> Array:
    """The same memory as a base-class array with numpy's own instance of its type."""
    return np.asarray(array).view(_OWN_TYPES[array.dtype])
