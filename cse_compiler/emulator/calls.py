"""Calls the C functions of an object on an emulated core."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cse_compiler.backends.network.linking import is_routine
from cse_compiler.backends.network.object_code import NetworkCode
from cse_compiler.backends.network.state import StateLayout
from cse_compiler.backends.objects.needs import claimed
from cse_compiler.backends.objects.object_code import ObjectCode
from cse_compiler.backends.targets import find_target
from cse_compiler.base.arrays import Array, round_up
from cse_compiler.base.errors import CompileError
from cse_compiler.emulator.cores import emulated_core
from cse_compiler.emulator.cpu import Cpu
from cse_compiler.emulator.loader import Region, load
from cse_compiler.emulator.trace import Trace
from cse_compiler.model.calls import as_several, input_labels, one_or_several
from cse_compiler.model.step import TensorType

_X, _Y, _SCRATCH, _STACK, _STATE = (0x20000100 + number * 0x4000000 for number in range(5))
_STACK_BYTES = 0x10000
_GAP = 0x1000  # between two tensors, so that an access past the end of one is caught
_JUNK = b"\xa5"


@dataclass(frozen=True)
class Run:
    y: Any  # an array, or a tuple of several
    instructions: int
    cycles: int  # by the model in cycles.py, with the wait states of a part
    stack_bytes: int  # down to the deepest byte that was written
    needs: frozenset[str] = frozenset()  # those of a header's needs that this run was seen to have
    step_cycles: tuple[int, ...] = ()  # of a network: for each of its steps that run
    state: bytes = b""  # of a network, for the next step in time


def emulate(
    code: ObjectCode | NetworkCode, x: Any, *, offset: int = 0, strict: bool = False, state: bytes = b""
) -> Run:
    """Call `name` on one vector or one sample of a network, or `name_batch` on x[columns, batch].

    x and y start `offset` entries, and the scratch `offset` bytes, past an aligned address. `strict` is
    slower: it checks the alignment of every access, and calls `name_r`, whose scratch can be guarded.
    Several inputs come as a tuple. A network with state takes its first step, or goes on from `state`.
    """
    inputs, batch = as_several(x), ()
    if isinstance(code, NetworkCode):
        input_labels(code.model, len(inputs))
        wanted, outputs = [*code.inputs.values()], [*code.outputs.values()]
        state = state or StateLayout.of(code.model).at_start().tobytes()
        if len(state) != code.state_bytes:
            raise CompileError(f"this network's state has {code.state_bytes} bytes, not {len(state)}")
    else:
        batch = x.shape[1:2]
        wanted = [TensorType(code.shape[1:] + batch, code.dtype)]
        outputs = [TensorType(code.shape[:1] + batch, code.out_dtype)]
    for one, (shape, dtype) in zip(inputs, wanted, strict=True):
        if one.shape != shape or one.dtype != dtype:
            entries = "×".join(map(str, shape[: len(shape) - len(batch)]))
            raise CompileError(f"x must hold {entries} entries of {dtype}, not {one.shape} of {one.dtype}")
    suffix = "_batch" if batch else "_r" if strict or state else ""
    arguments = _Arguments(inputs, outputs, batch, state, code.scratch_bytes if suffix else 0, offset)
    run = _call(code.object, code.target, code.name + suffix, arguments, strict)
    # The header takes further builds, so it is read only if there is something to look up.
    if run.needs and (unclaimed := sorted(run.needs.difference(claimed(code.header)))):
        raise CompileError(f"the emulated function needs what its header does not claim: {unclaimed[0]}")
    return run


def emulate_function(
    object_file: bytes,
    target: str,
    function: str,
    x: Array,
    y_shape: tuple[int, ...],
    y_dtype: DTypeLike,
    *,
    numbers: tuple[int, ...] = (),
    scratch_bytes: int = 0,
    offset: int = 0,
    strict: bool = False,
) -> Run:
    """Call function(x, y, *numbers, scratch) of any ELF object or program. All but x starts as junk."""
    arguments = _Arguments([x], [TensorType(y_shape, np.dtype(y_dtype))], numbers, b"", scratch_bytes, offset)
    return _call(object_file, target, function, arguments, strict)


class _Arguments:
    """The memory that a call is given, and the words that it is passed."""

    def __init__(
        self,
        inputs: Sequence[Array],
        outputs: Sequence[TensorType],
        numbers: Sequence[int],
        state: bytes,
        scratch_bytes: int,
        offset: int,
    ) -> None:
        self.outputs = outputs
        junk = [np.frombuffer(_JUNK * kind.nbytes, kind.dtype) for kind in outputs]
        self.x, self.y = [*_regions("x", _X, inputs, offset)], [*_regions("y", _Y, junk, offset)]
        self.state = [Region("the state", _STATE, bytearray(state), writable=True)] * bool(state)
        scratch = Region("the scratch", _SCRATCH + offset, bytearray(_JUNK * scratch_bytes), writable=True)
        self.regions = [*self.x, *self.y, *self.state, scratch]
        self.words = [*(region.start for region in self.regions[:-1]), *numbers, scratch.start]


def _regions(name: str, start: int, arrays: Sequence[Array], offset: int) -> Iterator[Region]:
    for array in arrays:
        yield Region(name, start + offset * array.itemsize, bytearray(array.tobytes()), writable=name == "y")
        start += round_up(array.nbytes, _GAP) + _GAP


def _call(object_file: bytes, target: str, function: str, arguments: _Arguments, strict: bool) -> Run:
    core, part = emulated_core(target), find_target(target).part
    sections, symbols = load(object_file, core, function)
    stack = Region("the stack", _STACK, bytearray(_JUNK * _STACK_BYTES), writable=True)
    cpu = Cpu(core, [*sections, *arguments.regions, stack], strict)
    for section in sections:
        if part and not section.writable:
            cpu.trace_reads(section)
    top = stack.end - round_up(4 * len(arguments.words[cpu.argument_registers :]), 16)
    trace = cpu.call(symbols[function], arguments.words, top)
    cycles = trace.cycles
    if part:
        from cse_compiler.emulator.flash import stalls  # numba is slow to load

        cycles += stalls(trace, part)
    results = zip(arguments.y, arguments.outputs, strict=True)
    return Run(
        one_or_several([np.frombuffer(cpu.read(y), kind.dtype).reshape(kind.shape) for y, kind in results]),
        trace.instructions,
        int(cycles.sum()),
        len(cpu.read(stack)[: top - stack.start].lstrip(_JUNK)),
        frozenset(cpu.needs),
        _step_cycles(trace, cycles, symbols),
        b"".join(map(cpu.read, arguments.state)),
    )


def _step_cycles(trace: Trace, cycles: Array, symbols: dict[str, int]) -> tuple[int, ...]:
    """A step lasts until the next one's routine is entered. The first also has the network's own entry."""
    routines = [address & ~1 for name, address in symbols.items() if is_routine(name)]
    entries = np.flatnonzero(np.isin(trace.starts, routines))
    return tuple(np.add.reduceat(cycles, [0, *entries[1:]], dtype=np.int64).tolist()) if routines else ()
