"""A kernel as files for a C program."""

import re
from dataclasses import replace
from functools import cached_property
from pathlib import Path

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.objects.exports import add_exports
from cse_compiler.backends.objects.header import header_text
from cse_compiler.backends.objects.sections import (
    for_either_float_abi,
    for_older_riscv_assemblers,
    section_sizes,
)
from cse_compiler.backends.plan import Compiled, Plan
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
            f"cannot tell what to write to {str(path)!r}; end it in .o (object), .s (assembly) or "
            ".ll (LLVM IR)"
        )
    return _KINDS[suffix]


class ObjectCode(Compiled):
    """Made by `emit`."""

    def __init__(self, name: str, plan: Plan, program: Program) -> None:
        self.name, self._plan = name, plan
        self.executed_adders = program.executed_adders
        self._exports = add_exports(program, name, self.shape)

    @property
    def header(self) -> str:
        return str(self._header_file)

    @property
    def _header_file(self) -> SideFile:
        text = header_text(self.name, self.shape, self._plan.job, self.backend, self._exports)
        return SideFile.stamped(text, is_older_output=_UNSTAMPED_HEADER.fullmatch)

    @property
    def llvm_ir(self) -> str:
        return self._exports.llvm_ir

    @cached_property
    def object(self) -> bytes:
        return self._generate("object")

    @cached_property
    def assembly(self) -> str:
        return self._generate("assembly").decode()

    @property
    def code_bytes(self) -> int:
        return section_sizes(self.object)[0]

    @property
    def constant_bytes(self) -> int:
        return section_sizes(self.object)[1]

    @property
    def scratch_bytes(self) -> int:
        return self._exports.scratch_bytes

    @property
    def nbytes(self) -> int:
        """Machine code and constants."""
        return sum(section_sizes(self.object))

    def save(self, path: PathLike) -> None:
        """Write an object, assembly or LLVM IR, as the suffix says, and the header beside it."""
        kind = output_kind(path)
        content = self.object if kind == "object" else self.assembly if kind == "assembly" else self.llvm_ir
        write_together({path: content, Path(path).with_suffix(".h"): self._header_file})

    def _generate(self, kind: str) -> bytes:
        job, target = self._plan.job, self._plan.job.target
        if target.name == "cortex-m4":
            if "float32" not in (
                job.sum_dtype.name,
                job.y_dtype.name,
            ):  # LLVM would still move doubles through the FPU's registers
                target = replace(target, flags="-fpregs")
            return for_either_float_abi(target.generate(self.llvm_ir, kind), kind)
        code = target.generate(self.llvm_ir, kind)
        is_riscv_text = kind == "assembly" and target.architecture.startswith("riscv")
        return for_older_riscv_assemblers(code) if is_riscv_text else code
