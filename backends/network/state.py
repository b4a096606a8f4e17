"""The states of a model in one block of memory, which lasts from call to call."""

from typing import NamedTuple

import numpy as np

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.program import Memory
from cse_compiler.backends.codegen.values import Pointer
from cse_compiler.base.arrays import Array, round_up
from cse_compiler.model.tensors import TensorGraph

WORD_BYTES = 4  # no state has a wider type


class StateLayout(NamedTuple):
    offsets: dict[str, int]
    initial: dict[str, Array]
    nbytes: int

    @classmethod
    def of(cls, model: TensorGraph) -> "StateLayout":
        offsets, size = {}, 0
        for name in model.states:
            offsets[name], size = size, size + round_up(model.type(name).nbytes, WORD_BYTES)
        return cls(offsets, {name: model.step(name).initial.ravel() for name in offsets}, size)

    def at_start(self) -> Array:
        """The block's bytes, in this machine's order."""
        block = np.zeros(self.nbytes, np.uint8)
        for name, values in self.initial.items():
            block[self.offsets[name] :][: values.nbytes] = values.view(np.uint8)
        return block

    def add_constants(self, memory: Memory) -> dict[str, int]:
        """Their offsets. Most states start with one value throughout, and need none."""
        bits = {name: values.view(f"u{values.itemsize}") for name, values in self.initial.items()}
        return {name: memory.add_constant(own) for name, own in bits.items() if np.any(own != own[0])}

    def emit_reset(self, code: Function, block: Pointer, constants: dict[str, Pointer]) -> None:
        for name, values in self.initial.items():
            bits = values.view(f"u{values.itemsize}")
            state = (block + self.offsets[name]).view(bits.dtype)
            with code.loop(0, len(bits)) as at:
                table = constants.get(name)
                state[at] = table.view(bits.dtype)[at] if table else code.constant(bits[0], bits.dtype)
