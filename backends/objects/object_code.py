"""A kernel as files for a C program."""

import re
from functools import cached_property
from pathlib import Path

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.objects.exports import Exports, add_exports
from cse_compiler.backends.objects.header import header_text, stack_text
from cse_compiler.backends.objects.helpers import definitions_for
from cse_compiler.backends.objects.needs import needs_of, needs_text
from cse_compiler.backends.objects.sections import section_sizes, undefined_symbols
from cse_compiler.backends.objects.stack import has_plain_prologues, stack_depths
from cse_compiler.backends.objects.toolchains import adjusted_assembly, adjusted_object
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
    _lasting_bytes = 0  # of RAM that it keeps between calls

    @property
    def header(self) -> str:
        """For C and C++."""
        return str(self._header_file)

    @property
    def _header_file(self) -> SideFile:
        raise NotImplementedError

    @property
    def _uses_float32(self) -> bool:
        return self._has_values_of("float")

    @cached_property
    def llvm_ir(self) -> str:
        """What LLVM was given."""
        text, target = self._exports.llvm_ir, self._machine
        if target.has_multiplier and not target.bare_core:
            return text
        return text + definitions_for(undefined_symbols(self._plain_object))

    @cached_property
    def object(self) -> bytes:
        """The content of the .o file."""
        return adjusted_object(self._raw_object, self._machine, self._exports.unseen_frames)

    @cached_property
    def assembly(self) -> str:
        """For GNU as or clang."""
        return adjusted_assembly(self._raw_assembly, self._machine, self._exports.unseen_frames)

    @property
    def code_bytes(self) -> int:
        """Of machine code, which lies in flash."""
        return section_sizes(self._raw_object)[0]

    @property
    def constant_bytes(self) -> int:
        """Of weights and tables, which lie in flash too."""
        return section_sizes(self._raw_object)[1]

    @property
    def scratch_bytes(self) -> int:
        """The RAM that a call needs besides the stack, x and y."""
        return self._exports.scratch_bytes

    @cached_property
    def stack_bytes(self) -> int:
        """The most that any of its functions takes, besides the scratch."""
        assembly = self._raw_assembly if has_plain_prologues(self._target) else None
        depths = stack_depths(self.llvm_ir, assembly, self._target, self._exports.unseen_frames)
        depths[self.name] -= 0 if self._exports.static_scratch else self.scratch_bytes
        return max(depths.values())

    @property
    def nbytes(self) -> int:
        """Machine code and constants."""
        return sum(section_sizes(self._raw_object))

    def save(self, path: PathLike) -> None:
        """Write an object, assembly or LLVM IR, as the suffix says, and the header beside it."""
        kind = output_kind(path)
        content = self.object if kind == "object" else self.assembly if kind == "assembly" else self.llvm_ir
        write_together({path: content, Path(path).with_suffix(".h"): self._header_file})

    @cached_property
    def _plain_object(self) -> bytes:
        """Without our own runtime helpers."""
        return self._target.generate(self._exports.llvm_ir, "object")

    @cached_property
    def _raw_object(self) -> bytes:
        is_plain = self.llvm_ir == self._exports.llvm_ir
        return self._plain_object if is_plain else self._target.generate(self.llvm_ir, "object")

    @cached_property
    def _raw_assembly(self) -> str:
        return self._target.generate(self.llvm_ir, "assembly").decode()

    @cached_property
    def _needs(self) -> dict[str, str]:
        return needs_of(self.llvm_ir, self._raw_assembly, undefined_symbols(self._raw_object), self._target)

    @property
    def _firmware_text(self) -> str:
        """The part of the header that only a microcontroller has."""
        if not self._machine.is_microcontroller:
            return ""
        return stack_text(self.name.upper(), self.stack_bytes) + needs_text(self.name.upper(), self._needs)

    @property
    def _target(self) -> Target:
        """Without an Arm's FPU if that has nothing to compute, or LLVM would still move values through it."""
        target, core = self._machine, self._machine.bare_core
        if not (core and core.is_arm and core.has_fpu):
            return target
        computes = self._uses_float32 or (core.has_double_fpu and self._has_values_of("double"))
        return target if computes else target.with_flag("-fpregs")

    def _has_values_of(self, llvm_type: str) -> bool:
        return bool(re.search(rf"(= \w+| to) (<\d+ x )?{llvm_type}\b", self._exports.llvm_ir))


class ObjectCode(ObjectFiles, Compiled):
    """A matrix as an object file and its C header. Made by `emit`; `save` writes the files."""

    def __init__(self, name: str, plan: Plan, program: Program) -> None:
        self.name, self._plan, self._machine = name, plan, plan.job.target
        self.executed_adders = program.executed_adders
        self._exports = add_exports(program, name, self.shape)

    @property
    def _header_file(self) -> SideFile:
        text = header_text(
            self.name, self.shape, self._plan.job, self.backend, self._exports, self._firmware_text
        )
        return kernel_header_file(text)

    @property
    def _uses_float32(self) -> bool:
        job, steps = self._plan.job, self._plan.source.stage.steps
        converts = not {"factor", "addend", "divisor", "rounding"}.isdisjoint(steps)
        return converts or "float32" in (job.sum_dtype.name, job.y_dtype.name)
