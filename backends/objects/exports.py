"""Wraps a program's tile function in the C functions that its header declares."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir

from cse_compiler.backends.codegen.function import Function
from cse_compiler.backends.codegen.program import Memory, Program
from cse_compiler.backends.codegen.streaming import fence
from cse_compiler.backends.codegen.transpose import transpose
from cse_compiler.backends.codegen.values import Pointer, Value
from cse_compiler.backends.targets import Target
from cse_compiler.base.errors import CompileError

_FRAME_ALLOWANCE = 256  # of the stack limit, for saved registers and spills
_BYTE = ir.IntType(8)


@dataclass(frozen=True)
class Exports:
    llvm_ir: str
    scratch_bytes: int
    static_scratch: bool
    unseen_frames: dict[str, int]  # of functions that come as machine code, which LLVM only copies


def add_exports(program: Program, name: str, shape: tuple[int, int]) -> Exports:
    module, target = program.module, program.job.target
    program.main.raw.linkage = "internal"
    declare_abi(module, target)
    wrapper = _Wrapper(program, shape)
    if program.job.batch > 1:
        signature = "pphp" if target.pointer_bytes == 2 else "ppip"  # the batch is a size_t
        code = Function(module, f"{name}_batch", signature, target.index_type)
        wrapper.batch(code, code.index_argument(2), code.pointer_argument(3))
        code.finish()
    code = Function(module, f"{name}_r", "ppp", target.index_type)
    if program.lanes == 1:
        wrapper.tile(
            code,
            code.pointer_argument(0),
            code.pointer_argument(1),
            aligned(code, code.pointer_argument(2), program),
            1,
        )
    else:
        wrapper.batch(code, code.index(1), code.pointer_argument(2))
    reentrant, code = code.finish(), Function(module, name, "pp", target.index_type)
    scratch, size, static = own_scratch(code, program)
    code.call(reentrant, code.pointer_argument(0), code.pointer_argument(1), scratch)
    code.finish()
    _check_c_can_hold(program, shape, size)
    unseen = {one.name: one.stack_bytes for one in module.functions if hasattr(one, "stack_bytes")}
    return Exports(str(module), size, static, unseen)


def declare_abi(module: Any, target: Target) -> None:
    if target.core and target.core.is_rve:  # or the assembly would claim a 16-byte stack, and not link
        module.add_named_metadata("llvm.module.flags", [ir.IntType(32)(1), "target-abi", "ilp32e"])


def constant_data(module: Any, memory: Memory) -> Any:
    data = ir.GlobalVariable(module, ir.ArrayType(_BYTE, len(memory.data)), "csec.data")
    data.linkage, data.global_constant, data.align = "internal", True, memory.alignment
    data.initializer = ir.Constant(data.value_type, memory.data)
    return data


def aligned(code: Function, scratch: Pointer, memory: Memory) -> Pointer:
    return scratch + (-scratch.address() & (memory.alignment - 1))


def needs_static_scratch(size: int, target: Target) -> bool:
    return size > target.stack_limit - _FRAME_ALLOWANCE


def zeroed_block(module: Any, name: str, size: int) -> Any:
    block = ir.GlobalVariable(module, ir.ArrayType(_BYTE, size), name)
    block.linkage, block.initializer = "internal", ir.Constant(block.value_type, None)
    return block


def own_scratch(code: Function, memory: Memory) -> tuple[Pointer, int, bool]:
    """For the function that brings it along. Also returns its size, and whether it is static."""
    size = max(1, memory.scratch_bytes + (memory.alignment - 1) * (memory.scratch_bytes > 0))
    if needs_static_scratch(size, memory.target):
        return code.pointer(zeroed_block(code.raw.module, "csec.scratch", size)), size, True
    return code.stack(np.uint8, size), size, False


def _check_c_can_hold(program: Program, shape: tuple[int, int], scratch_bytes: int) -> None:
    job, target = program.job, program.job.target
    if target.architecture == "avr" and np.dtype(np.float64) in (job.x_dtype, job.y_dtype):
        raise CompileError(
            f"C's double has 32 bits on AVR, so target {target.name!r} cannot take float64; "
            "use float32 or integers for x and y"
        )
    x_bytes, y_bytes = shape[1] * job.x_dtype.itemsize, shape[0] * job.y_dtype.itemsize
    check_sizes(target, x=x_bytes, y=y_bytes, constants=len(program.data), scratch=scratch_bytes)


def check_sizes(target: Target, **sizes: int) -> None:
    most = 2 ** (8 * target.pointer_bytes - 1) - 1
    for part, size in sizes.items():
        if size > most:
            raise CompileError(
                f"this kernel needs {size:,} bytes for {part}, but an array on target {target.name!r} "
                f"holds at most {most:,}; use a smaller matrix, narrower types or another backend"
            )


class _Wrapper:
    def __init__(self, program: Program, shape: tuple[int, int]) -> None:
        self.program, (self.rows, self.columns) = program, shape
        self.data = constant_data(program.module, program)
        if program.job.batch > 1:
            width = program.vectors or program.lanes
            self.x_at = program.add_scratch(program.job.x_dtype, self.columns * width)
            self.y_at = program.add_scratch(program.job.y_dtype, self.rows * width)

    def tile(self, code: Function, x: Pointer, y: Pointer, scratch: Pointer, stride: Value | int) -> None:
        count = [1] if self.program.vectors else []
        code.call(self.program.main.raw, x, y, code.pointer(self.data), scratch, stride, stride, *count)

    def batch(self, code: Function, batch: Value, scratch: Pointer) -> None:
        """Whole tiles run in place. The rest, or every vector of a one-lane kernel, is copied to a tile."""
        job, lanes = self.program.job, self.program.lanes
        x, y = code.pointer_argument(0, job.x_dtype), code.pointer_argument(1, job.y_dtype)
        scratch = aligned(code, scratch, self.program)
        x_tile, y_tile = (scratch + self.x_at).view(job.x_dtype), (scratch + self.y_at).view(job.y_dtype)
        if most := self.program.vectors:
            with code.loop(0, batch, most) as first:
                count = (batch - first).where(batch - first < most, most)
                transpose(
                    code,
                    x_tile,
                    code.index(self.columns),
                    x + first,
                    batch,
                    code.index(self.columns),
                    count,
                    job.target,
                )
                data = code.pointer(self.data)
                code.call(
                    self.program.main.raw, x_tile, y_tile, data, scratch, self.columns, self.rows, count
                )
                transpose(
                    code,
                    y + first,
                    batch,
                    y_tile,
                    code.index(self.rows),
                    count,
                    code.index(self.rows),
                    job.target,
                )
            return
        whole = batch & (-lanes if lanes > 1 else 0)
        with code.loop(0, whole, lanes) as first:
            self.tile(code, x + first, y + first, scratch, batch)
        if self.program.streamed_stride:
            fence(code, batch)
        with code.loop(whole, batch, lanes) as first:
            count = (batch - first).where(batch - first < lanes, lanes)
            with code.loop(0, self.columns) as column:
                x_tile[column * lanes] = code.constant(0, job.x_dtype, lanes)
                with code.loop(0, count) as lane:
                    x_tile[column * lanes + lane] = x[column * batch + first + lane]
            self.tile(code, x_tile, y_tile, scratch, lanes)
            with code.loop(0, self.rows) as row, code.loop(0, count) as lane:
                y[row * batch + first + lane] = y_tile[row * lanes + lane]
