"""The compiled model that users call."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import numpy as np

from cse_compiler.backends.jit.entry import EntryPoint
from cse_compiler.backends.jit.executable import Binary, Executable, Runner, aligned_bytes
from cse_compiler.backends.jit.routes import Pace
from cse_compiler.backends.jit.sample_entry import SampleInterface, TensorPort
from cse_compiler.backends.job import Job
from cse_compiler.backends.network.compiled import CompiledNetwork
from cse_compiler.backends.network.linking import Linked
from cse_compiler.backends.objects.sections import section_sizes
from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError
from cse_compiler.base.files import PathLike, write_atomically
from cse_compiler.compiler.networks.layers import NetworkBuilder, lowered
from cse_compiler.compiler.networks.saved_network import NetworkSpec, packed, searched_graphs, unpacked
from cse_compiler.compiler.number_rules import check_out, check_range, convert_input
from cse_compiler.model.arena import plan_arena
from cse_compiler.model.calls import as_several, common_length, input_labels, one_or_several

_BYTE = np.dtype(np.uint8)
_MOST_SAMPLES = 64
_GROUP_BYTES = 512 * 1024  # the tensors of the samples that advance together stay in the second cache


class Network(CompiledNetwork):
    """A model as one native function. Made by `compile` and `load`; safe to call from several threads.

    Attributes:
        model: The model after its passes, which is what runs.
        layers: Each one's `name`, `backend`, `microkernel`, `passes`, `adders`, `nbytes` and `cycles`.
        cycles: An estimate for one sample, which is rough on a host.
    """

    def __init__(self, spec: NetworkSpec) -> None:
        model, options = spec.model, spec.options
        self._spec = replace(spec, model=model.copy())
        self.model, self._machine = lowered(model, options), options.target
        has_state = bool(self.model.states)  # each sample must then wait for the one before
        room = 1 if has_state else _GROUP_BYTES // max(1, plan_arena(self.model, {}).size)
        samples = min(_MOST_SAMPLES, 1 << max(1, room).bit_length() - 1)
        builder = NetworkBuilder(self.model, options, spec.graphs, samples)
        for choice in builder.settle_fastest(min(samples, int(options.batch)), grouped=True):
            choice.prepared.show_passes()
        self.layers, self.cycles = builder.layers, builder.cycles
        linked = Linked(self.model, builder.variants, options.target, samples)
        self.llvm_ir, self.scratch_bytes = linked.text(), linked.scratch_bytes
        self._binary = Binary(
            self.llvm_ir,
            options.target.generate(self.llvm_ir, "object", jit=True),
            aligned_bytes(linked.data).data,
            rows=1,
            lanes=1,
            vectors=samples,
            scratch_bytes=linked.scratch_bytes,
            executed_adders=0,
        )
        self._state_layout, self._state = linked.state, linked.state.at_start()
        self._state_lock = threading.Lock()
        self._inputs = [TensorPort(*self.model.type(one), self._range(one)) for one in self.model.input_names]
        self._outputs = [TensorPort(*kind) for kind in self.outputs.values()]
        self._executable = Executable(
            [Runner((self._binary,), Pace(1, 0, max(1, self.cycles)))],
            (1, 1),
            Job(_BYTE, _BYTE, _BYTE, options.target),
            1 if has_state else spec.threads,
            SampleInterface(self._inputs, self._outputs, self._state),
        )
        self._entry = self._executable.entry
        if has_state:
            self._entry = partial(_holding, self._state_lock, self._entry)

    def __call__(self, x: object, *further: object, out: Array | Sequence[Array] | None = None) -> Any:
        """Each input has the samples along its first axis. So has the result, or each of several in a tuple.

        The result goes to `out` if that is given: an array, or one for each of several outputs.
        With state, the samples are steps in time, and follow those of the call before.
        """
        if out is None and not further:
            y = self._entry(x)
        elif len(further) + 1 != len(self._inputs):  # the entry point would take the surplus for outputs
            y = None
        elif out is None:
            y = self._entry(x, *further)
        else:
            arrays = as_several(out)
            fits = len(arrays) == len(self._outputs) and self._entry(x, *further, *arrays)
            y = one_or_several(arrays) if fits else None
        return y if y is not None else self._call_with_care((x, *further), out)

    def reset(self) -> None:
        """Give the state, if there is any, the value that it had at first."""
        with self._state_lock:
            self._state[:] = self._state_layout.at_start()

    @property
    def nbytes(self) -> int:
        """Machine code and constants."""
        return sum(section_sizes(self._binary.object_code)) + len(self._binary.data)

    @cached_property
    def assembly(self) -> str:
        """Of the whole network."""
        return self._machine.generate(self.llvm_ir, "assembly", jit=True).decode()

    def save(self, path: PathLike) -> None:
        """Write a .csem file. It holds data alone, from which `load` builds the code again."""
        write_atomically(path, self._packed())

    def __reduce__(self) -> tuple[Any, ...]:
        return from_bytes, (self._packed(),)

    def _packed(self) -> bytes:
        return packed(replace(self._spec, graphs=searched_graphs(self._spec, self.model, self.layers)))

    def _call_with_care(self, given: Sequence[object], out: object) -> Any:
        """Everything that the native entry point declines: conversions, errors and overlaps."""
        labels = input_labels(self.model, len(given))
        inputs = [_converted(*each) for each in zip(given, labels, self._inputs, strict=True)]
        length = common_length(inputs)
        arrays = None if out is None else self._checked_out(out, length)
        if not length:
            y = one_or_several([np.empty((0, *port.shape), port.dtype) for port in self._outputs])
        elif (y := self._entry(*inputs)) is None:
            raise RuntimeError("the native entry point declined an array that was prepared for it")
        if arrays is None:
            return y
        for array, result in zip(arrays, as_several(y), strict=True):
            array[...] = result
        return one_or_several(arrays)

    def _checked_out(self, out: object, length: int) -> tuple[Array, ...]:
        if len(arrays := as_several(out)) != (count := len(self._outputs)):
            wanted = "one array" if count == 1 else f"a tuple of {count} arrays, one for each output"
            raise CompileError(f"out must be {wanted}, not {len(arrays)}")
        for number, (array, port) in enumerate(zip(arrays, self._outputs, strict=True)):
            check_out(array, (length, *port.shape), port.dtype, "out" if count == 1 else f"out[{number}]")
        if any(np.shares_memory(*pair) for pair in combinations(arrays, 2)):
            raise CompileError("the arrays of out overlap, so one output would overwrite another")
        return arrays


def _holding(lock: threading.Lock, entry: EntryPoint, *inputs: object) -> Any:
    with lock:
        return entry(*inputs)


def _converted(given: object, label: str, port: TensorPort) -> Array:
    try:
        x = convert_input(given, port.dtype, "network")
        if not x.ndim or x.shape[1:] != port.shape:
            needed = ", ".join(map(str, ("B", *port.shape)))
            hint = "; pass x[None] for one sample" if x.shape == port.shape else ""
            raise CompileError(f"x has shape {x.shape}, but this network needs ({needed}){hint}")
        if len(x):
            check_range(x, port.input_range, "network")
    except CompileError as error:
        raise CompileError(f"{label}{error}") from None
    return np.ascontiguousarray(x).view(np.dtype(port.dtype.name))


def from_bytes(content: bytes) -> Network:
    """Pickles name this function, so it must stay here."""
    return Network(unpacked(content))
