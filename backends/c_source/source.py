"""A kernel as a C file and its header."""

from dataclasses import replace
from pathlib import Path

from cse_compiler.backends.c_source.loop import Loop
from cse_compiler.backends.c_source.numbers import Arithmetic, indented
from cse_compiler.backends.c_source.unrolled import unrolled_body
from cse_compiler.backends.objects.exports import Exports, needs_static_scratch
from cse_compiler.backends.objects.header import header_text
from cse_compiler.backends.objects.object_code import kernel_header_file
from cse_compiler.backends.plan import Compiled, Plan
from cse_compiler.base.errors import CompileError
from cse_compiler.base.files import PathLike, SideFile, write_together


def is_c_file(path: PathLike | None) -> bool:
    return path is not None and Path(path).suffix.lower() == ".c"


class CFiles:
    """What the sources of kernels and of networks have in common."""

    def _set_files(self, header_file: SideFile, *parts: str) -> None:
        """The parts begin with a copy of the header, since not every file name can stand in an #include."""
        self._header_file, self._source_file = header_file, SideFile.stamped("\n".join(filter(None, parts)))

    @property
    def source(self) -> str:
        return str(self._source_file)

    @property
    def header(self) -> str:
        return str(self._header_file)

    def save(self, path: PathLike) -> None:
        """Write the source, and the header beside it."""
        if not is_c_file(path):
            raise CompileError(f"this is C source, so {str(path)!r} must end in .c")
        write_together({path: self._source_file, Path(path).with_suffix(".h"): self._header_file})


class CSource(CFiles, Compiled):
    """Made by `emit` for a path that ends in .c."""

    def __init__(self, name: str, plan: Plan) -> None:
        job = replace(plan.job, target=replace(plan.job.target, name="C99", custom=False))
        self.name, self._plan = name, replace(plan, job=job)
        sum_list, numbers = plan.sum_list.of_rows(slice(None)), Arithmetic(name, job)
        self.executed_adders = sum_list.adders
        stride = " * stride" * (job.batch > 1)
        parts = [numbers.definitions()]
        if plan.backend == "loop" and len(sum_list.sources):
            loop = Loop(sum_list, numbers)
            self.constant_bytes, self.scratch_bytes = loop.constant_bytes, loop.scratch_bytes
            static = needs_static_scratch(loop.scratch_bytes, plan.job.target)
            parts += [loop.definitions(), *_with_scratch(numbers, loop.body_with_scratch(stride))]
            plain = loop.body_with_own_values(static)
        else:
            self.constant_bytes, self.scratch_bytes, static = 0, 1, False  # C has no array of 0 bytes
            plain = unrolled_body(sum_list, numbers, stride)
            if stride:
                parts += _with_scratch(numbers, f"(void)scratch;\n{plain}")
                plain = f"{name}_vector(x, y, 1, NULL);\n"
            else:
                parts.append(_function(f"static void {name}_vector({numbers.arguments()})", plain))
                plain = f"{name}_vector(x, y);\n"
                parts += _with_scratch(numbers, f"(void)scratch;\n{plain}")
        parts.append(_function(f"void {name}({numbers.arguments()})", plain))
        exports = Exports("", self.scratch_bytes, static, {})
        header = header_text(name, self.shape, job, plan.backend, exports)
        self._set_files(kernel_header_file(header), header, *parts)


def _with_scratch(numbers: Arithmetic, body: str) -> list[str]:
    """The functions that take scratch. For a batch, `body` reads `stride`."""
    name, arguments = numbers.name, numbers.arguments()
    reentrant = f"void {name}_r({arguments}, void *scratch)"
    if numbers.job.batch == 1:
        return [_function(reentrant, body)]
    each = f"for (size_t i = 0; i < batch; i++)\n    {name}_vector(x + i, y + i, batch, scratch);\n"
    return [
        _function(f"static void {name}_vector({arguments}, size_t stride, void *scratch)", body),
        _function(f"void {name}_batch({arguments}, size_t batch, void *scratch)", each),
        _function(reentrant, f"{name}_vector(x, y, 1, scratch);\n"),
    ]


def _function(signature: str, body: str) -> str:
    return f"{signature}\n{{\n{indented(body)}}}\n"
