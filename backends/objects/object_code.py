"""A kernel as files for a C program."""

import re
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.cores import Core
from cse_compiler.backends.objects.exports import Exports, add_exports
from cse_compiler.backends.objects.header import header_text
from cse_compiler.backends.objects.multiplies import definitions_for
from cse_compiler.backends.objects.sections import (
    for_either_float_abi,
    for_older_riscv_assemblers,
    section_sizes,
)
from cse_compiler.backends.objects.stack import has_plain_prologues, stack_depths
from cse_compiler.backends.plan import Compiled, Plan
from cse_compiler.backends.targets import Target
from cse_compiler.base.errors import CompileError
from cse_compiler.base.files import PathLike, SideFile, write_together

_KINDS = {".o": "object", ".obj": "object", ".s": "assembly", ".ll": "llvm"}
# Every line that a header of release 0.1.0 can hold.
_UNSTAMPED_HEADER = re.compile(
    r"/\* y = T x for a constant .*\n \* Made by cse-compiler: .*\n#ifndef CSEC_(\w+)_H\n(?:(?:"
    r"#define (?:CSEC_\1_H|(?i:\1)_(?:ROWS|COLUMNS|SCRATCH_BYTES) \d+)|#include <std(?:def|int)\.h>|"
    r'#ifdef __cplusplus|extern "C" \{|\}|#endif|void \1(?:_r|_batch)?\(.*\);|'
    r"/\* (?:Reads x\[|Always re-entrant\.|The same for x\[).*| \* Its scratch .*|)\n)*"
)


def output_kind(path: PathLike) -> str:
    suffix = Path(path).suffix.lower()
    if suffix not in _KINDS:
        raise CompileError(
            f"cannot tell what to write to {str(path)!r}; end it in .o (object), .s (assembly), "
            ".ll (LLVM IR), .c (C) or .v (Verilog)"
        )
    return _KINDS[suffix]


def kernel_header_file(text: str) -> SideFile:
    return SideFile.stamped(text, is_older_output=_UNSTAMPED_HEADER.fullmatch)


class ObjectFiles:
    """What the objects of kernels and of networks have in common."""

    name: str
    _exports: Exports
    _machine: Target

    @property
    def header(self) -> str:
        return str(self._header_file)

    @property
    def _header_file(self) -> SideFile:
        raise NotImplementedError

    @property
    def _uses_float32(self) -> bool:
        return bool(re.search(r"= \w+ (<\d+ x )?float\b| to (<\d+ x )?float\b", self._exports.llvm_ir))

    @cached_property
    def llvm_ir(self) -> str:
        text = self._exports.llvm_ir
        return text if self._target.has_multiplier else text + definitions_for(self._plain_assembly)

    @cached_property
    def object(self) -> bytes:
        return self._generate(self.llvm_ir, "object")

    @cached_property
    def assembly(self) -> str:
        is_plain = self.llvm_ir == self._exports.llvm_ir
        text = self._plain_assembly if is_plain else self._generate(self.llvm_ir, "assembly").decode()
        # LLVM leaves this out, and an assembler then refuses sdot. Any other CPU may have more than it names.
        lacks_arch = "dotprod" in self._target.features and self._target.cpu in ("", "generic")
        return "\t.arch armv8.2-a+dotprod\n" * lacks_arch + text

    @cached_property
    def _plain_assembly(self) -> str:
        """Without our own runtime helpers."""
        return self._generate(self._exports.llvm_ir, "assembly").decode()

    @property
    def code_bytes(self) -> int:
        return section_sizes(self.object)[0]

    @property
    def constant_bytes(self) -> int:
        return section_sizes(self.object)[1]

    @property
    def scratch_bytes(self) -> int:
        return self._exports.scratch_bytes

    @cached_property
    def stack_bytes(self) -> int:
        """The most that any of its functions takes, besides the scratch."""
        assembly = self.assembly if has_plain_prologues(self._target) else None
        depths = stack_depths(self.llvm_ir, assembly, self._target, self._exports.unseen_frames)
        depths[self.name] -= 0 if self._exports.static_scratch else self.scratch_bytes
        return max(depths.values())

    @property
    def nbytes(self) -> int:
        """Machine code and constants."""
        return sum(section_sizes(self.object))

    def save(self, path: PathLike) -> None:
        """Write an object, assembly or LLVM IR, as the suffix says, and the header beside it."""
        kind = output_kind(path)
        content = self.object if kind == "object" else self.assembly if kind == "assembly" else self.llvm_ir
        write_together({path: content, Path(path).with_suffix(".h"): self._header_file})

    @property
    def _target(self) -> Target:
        """Without the FPU if it has nothing to compute, or LLVM would still move doubles through it."""
        target, core = self._machine, self._bare_arm_core
        if core and core.has_fpu and not core.has_double_fpu and not self._uses_float32:
            return replace(target, flags=f"{target.flags},-fpregs".lstrip(","))
        return target

    @property
    def _bare_arm_core(self) -> Core | None:
        core = self._machine.core
        return core if core and core.is_arm and not self._machine.hosted else None

    def _generate(self, text: str, kind: str) -> bytes:
        target = self._target
        code = target.generate(text, kind)
        if (core := self._bare_arm_core) and core.has_hard_float_abi:
            return for_either_float_abi(code, kind)
        is_riscv_text = kind == "assembly" and target.architecture.startswith("riscv")
        return for_older_riscv_assemblers(code) if is_riscv_text else code


class ObjectCode(ObjectFiles, Compiled):
    """Made by `emit`."""

    def __init__(self, name: str, plan: Plan, program: Program) -> None:
        self.name, self._plan, self._machine = name, plan, plan.job.target
        self.executed_adders = program.executed_adders
        self._exports = add_exports(program, name, self.shape)

    @property
    def _header_file(self) -> SideFile:
        job = self._plan.job
        stack_bytes = self.stack_bytes if job.target.is_microcontroller else None
        text = header_text(self.name, self.shape, job, self.backend, self._exports, stack_bytes)
        return kernel_header_file(text)

    @property
    def _uses_float32(self) -> bool:
        job, steps = self._plan.job, self._plan.source.stage.steps
        converts = not {"factor", "addend", "divisor", "rounding"}.isdisjoint(steps)
        return converts or "float32" in (job.sum_dtype.name, job.y_dtype.name)
