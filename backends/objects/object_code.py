"""A kernel as files for a C program."""

from functools import cached_property
from pathlib import Path

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.objects.exports import add_exports
from cse_compiler.backends.objects.header import header_text
from cse_compiler.backends.objects.sections import for_either_float_abi, section_sizes
from cse_compiler.backends.recipe import Compiled, Recipe

from cse_compiler.errors import CompileError
from cse_compiler.files import PathLike, write_together

_KINDS = {".o": "object", ".obj": "object", ".s": "assembly", ".ll": "llvm"}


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

    def __init__(self, name: str, recipe: Recipe, program: Program) -> None:
        self.name, self._recipe = name, recipe
        self._exports = add_exports(program, name, self.shape)

    @property
    def header(self) -> str:
        return header_text(self.name, self.shape, self._recipe.job, self.backend, self._exports)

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
        write_together({path: content, Path(path).with_suffix(".h"): self.header})

    def _generate(self, kind: str) -> bytes:
        target = self._recipe.job.target
        code = target.generate(self.llvm_ir, kind)
        return for_either_float_abi(code, kind) if target.name == "cortex-m4" else code
