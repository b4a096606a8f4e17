"""The function that makes one tensor of a model, with its constants and its need for scratch.

    void routine(OUT *y, const void *data, void *scratch, const IN *x, ...)

It handles one sample. y overlaps no input, but for the parts of a concatenation that are in place. Nothing
may be read or written outside a tensor. Tensors are aligned only to their type. Scratch holds anything on
entry.
"""

from typing import Any

from llvmlite import ir
from numpy.typing import DTypeLike

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.program import Memory, Program
from cse_compiler.backends.codegen.values import Pointer
from cse_compiler.backends.targets import Target
from cse_compiler.base.arrays import Array
from cse_compiler.model.tensors import TensorGraph

ROUTINE = "csec.routine"


class Routine(Function):
    """Further functions in its module must have internal linkage and names that begin with "csec."."""

    def __init__(
        self,
        model: TensorGraph,
        name: str,
        target: Target,
        takes_count: bool = False,
        program: Program | None = None,
    ) -> None:
        """With `takes_count`, a last argument says how many samples lie one after another in each tensor."""
        sources = model.inputs(name)
        self.module = program.module if program else ir.Module("routine")
        super().__init__(
            self.module, ROUTINE, "ppp" + "p" * len(sources) + "i" * takes_count, target.index_type
        )
        self.model, self.name, self.target, self.takes_count = model, name, target, takes_count
        self.step: Any = model.step(name)
        self.x_types, self.y_type = [model.type(source) for source in sources], model.type(name)
        self.y = self.pointer_argument(0, self.y_type.dtype)
        self.data, self.scratch_base = self.pointer_argument(1), self.pointer_argument(2)
        self.inputs = [self.pointer_argument(3 + at, kind.dtype) for at, kind in enumerate(self.x_types)]
        self.memory = program or Memory(target)
        self._offsets: dict[tuple[str, bytes], int] = {}

    def constants(self, array: Array) -> Pointer:
        """Equal arrays are stored once."""
        key = array.dtype.str, array.tobytes()
        if key not in self._offsets:
            self._offsets[key] = self.memory.add_constant(array)
        return (self.data + self._offsets[key]).view(array.dtype)

    def scratch(self, dtype: DTypeLike, count: int) -> Pointer:
        return (self.scratch_base + self.memory.add_scratch(dtype, count)).view(dtype)
