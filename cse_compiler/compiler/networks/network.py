"""The compiled model that users call."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from cse_compiler.backends.jit.executable import Binary, Executable, Runner, aligned_bytes
from cse_compiler.backends.jit.routes import Pace
from cse_compiler.backends.job import Job
from cse_compiler.backends.network.compiled import CompiledNetwork
from cse_compiler.backends.network.linking import Linked
from cse_compiler.backends.objects.sections import section_sizes
from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.base.files import PathLike, write_atomically
from cse_compiler.compiler.networks.layers import NetworkBuilder, lowered
from cse_compiler.compiler.networks.saved_network import NetworkSpec, packed, searched_graphs, unpacked
from cse_compiler.compiler.number_rules import check_range, convert_input
from cse_compiler.model.arena import plan_arena

_MOST_SAMPLES = 64
_GROUP_BYTES = 512 * 1024  # the tensors of the samples that advance together stay in the second cache


class Network(CompiledNetwork):
    """A model as one native function. Made by `compile`; safe to call from several threads."""

    def __init__(self, spec: NetworkSpec) -> None:
        model, options, threads = spec.model, spec.options, spec.threads
        self._spec = replace(spec, model=model.copy())
        self.model, self._machine = lowered(model, options), options.target
        room = _GROUP_BYTES // max(1, plan_arena(self.model, {}).size)
        samples = min(_MOST_SAMPLES, 1 << max(1, room).bit_length() - 1)
        builder = NetworkBuilder(self.model, options, spec.graphs)
        for choice in builder.settle_fastest(min(samples, int(options.batch)), grouped=True):
            choice.prepared.show_passes()
        self.layers, self.cycles = builder.layers, builder.cycles
        linked = Linked(self.model, builder.variants, options.target, samples)
        self.llvm_ir, self.scratch_bytes = linked.text(), linked.scratch_bytes
        shape = math.prod(self.output_shape), math.prod(self.input_shape)
        self._binary = Binary(
            self.llvm_ir,
            options.target.generate(self.llvm_ir, "object", jit=True),
            aligned_bytes(linked.data).data,
            rows=shape[0],
            lanes=1,
            vectors=samples,
            scratch_bytes=linked.scratch_bytes,
            executed_adders=0,
        )
        job = Job(self.dtype, self.out_dtype, self.out_dtype, options.target, input_range=self.input_range)
        runner = Runner((self._binary,), Pace(1, 0, max(1, self.cycles)))
        self._executable = Executable([runner], shape, job, threads, (self.input_shape, self.output_shape))
        self._entry = self._executable.entry

    def __call__(self, x: object) -> Array:
        """x has the samples along its first axis, and so has the result."""
        y = self._entry(x, None)
        return y if y is not None else self._call_with_care(x)

    @property
    def nbytes(self) -> int:
        """Machine code and constants."""
        return sum(section_sizes(self._binary.object_code)) + len(self._binary.data)

    @cached_property
    def assembly(self) -> str:
        return self._machine.generate(self.llvm_ir, "assembly", jit=True).decode()

    def save(self, path: PathLike) -> None:
        """As data alone, from which `load` builds the code again."""
        write_atomically(path, self._packed())

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (self._packed(),)

    def _packed(self) -> bytes:
        return packed(replace(self._spec, graphs=searched_graphs(self._spec, self.model, self.layers)))

    def _call_with_care(self, given: object) -> Array:
        """Everything that the native entry point declines: conversions and errors."""
        x = convert_input(given, self.dtype, "network")
        if not x.ndim or x.shape[1:] != self.input_shape:
            needed = ", ".join(map(str, ("B", *self.input_shape)))
            hint = "; pass x[None] for one sample" if x.shape == self.input_shape else ""
            raise CompileError(f"x has shape {x.shape}, but this network needs ({needed}){hint}")
        if not len(x):
            return np.empty((0, *self.output_shape), self.out_dtype)
        check_range(x, self.input_range, "network")
        y = self._entry(np.ascontiguousarray(x).view(np.dtype(self.dtype.name)), None)
        if y is None:
            raise RuntimeError("the native entry point declined an array that was prepared for it")
        return y


def from_bytes(content: bytes) -> Network:
    """Pickles name this function, so it must stay here."""
    return Network(unpacked(content))
