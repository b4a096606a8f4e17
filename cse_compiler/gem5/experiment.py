"""Writes a folder with all that a gem5 run needs."""

import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from importlib import resources
from pathlib import Path
from string import Template

from cse_compiler.backends.objects.header import c_type
from cse_compiler.backends.objects.object_code import ObjectCode, ObjectFiles
from cse_compiler.base.arrays import Array
from cse_compiler.base.errors import CompileError, unknown
from cse_compiler.base.files import PathLike, SideFile, write_together
from cse_compiler.compiler.checking import random_input, result_range
from cse_compiler.compiler.model_checking import Expected
from cse_compiler.ir.matrix import Sparse

# What the paper compares, and our own: the backend, and the passes if it does not choose them.
METHODS: dict[str, tuple[str, str | None]] = {
    "baseline": ("baseline", None),
    "csr": ("csr", None),
    "top-down": ("expanded", "top-down"),
    "bottom-up": ("expanded", "bottom-up"),
    "paper-loop": ("paper-loop", None),
    "loop": ("loop", None),
    "unrolled": ("unrolled", None),
    "table": ("table", None),
    "dense": ("dense", None),
}
CPUS = ("timing", "atomic", "minor", "o3")
COMPILER_FLAGS = "-O1 -static -no-pie -nostdlib -ffreestanding -fno-stack-protector -fcf-protection=none"


@dataclass(frozen=True)
class System:
    """The defaults are the paper's."""

    cpu: str = "timing"
    clock: str = "1GHz"
    l1: str = "256MiB"
    l2: str = "256MiB"
    l1i: str = "4MiB"

    def __post_init__(self) -> None:
        if self.cpu not in CPUS:
            raise unknown("CPU model", self.cpu, CPUS)
        if not re.fullmatch(r"(?=.*[1-9])[0-9]+(\.[0-9]+)?[kMG]Hz", self.clock):
            raise CompileError(f"clock must look like 1GHz or 800MHz, not {self.clock!r}")
        for cache in "l1", "l2", "l1i":
            object.__setattr__(self, cache, _cache_size(getattr(self, cache)))


def _cache_size(size: str) -> str:
    """As gem5 writes it. A cache is a power of two, so here k and M are powers of 1,024."""
    match = re.fullmatch(r"([0-9]{1,4})([kKM])(?:i?B)?", size)
    if not match or int(match[1]).bit_count() != 1 or (match[2] == "M" and int(match[1]) > 512):
        raise CompileError(f"a cache size must be a power of two up to 512MiB, like 32KiB; not {size!r}")
    return f"{match[1]}{match[2].upper()}iB"


def write_experiment(
    folder: Path, matrix: Sparse, kernels: Mapping[str, ObjectCode], system: System, seed: int
) -> None:
    first = next(iter(kernels.values()))
    x = random_input(first, 1, seed)
    write_harness(folder, kernels, x, Expected(*result_range(matrix, x, first.out_dtype), outliers=0), system)


def write_harness(
    folder: Path, kernels: Mapping[str, ObjectFiles], x: Array, y: Expected, system: System
) -> None:
    here = resources.files(__package__)
    objects = " ".join(f"{code.name}.o" for code in kernels.values())
    texts = {
        "harness.c": (here / "harness.c").read_text(),
        "system.py": Template((here / "system.py.in").read_text()).substitute(asdict(system)),
        "experiment.h": _experiment_header(kernels, x, y),
        "Makefile": (
            f"GEM5 ?= gem5.opt\nOBJECTS = {objects}\nFLAGS = {COMPILER_FLAGS}\n\n"
            "all: harness harness-native\n\n"
            "harness: harness.c experiment.h $(OBJECTS)\n\t$(CC) $(FLAGS) harness.c $(OBJECTS) -o $@\n\n"
            "harness-native: harness.c experiment.h $(OBJECTS)\n\t$(CC) $(FLAGS) -DNATIVE harness.c "
            "$(OBJECTS) -o $@\n\n"
            "run: harness\n\t$(GEM5) system.py\n"
        ),
    }
    files: dict[str, bytes | str] = {
        name: SideFile.stamped(text, "/* {} */" if name.endswith((".c", ".h")) else "# {}")
        for name, text in texts.items()
    }
    for code in kernels.values():
        files |= {f"{code.name}.o": code.object, f"{code.name}.h": code._header_file}
    folder.mkdir(parents=True, exist_ok=True)
    placed: dict[PathLike, bytes | str] = {folder / name: content for name, content in files.items()}
    write_together(placed)


def _experiment_header(kernels: Mapping[str, ObjectFiles], x: Array, y: Expected) -> str:
    least, most = y.least.ravel(), y.most.ravel()
    lines = [f'#include "{code.name}.h"' for code in kernels.values()]
    lines += [
        f"typedef {c_type(x.dtype)} input_t;",
        f"typedef {c_type(least.dtype)} output_t;",
        f"#define ROWS {least.size}",
        f"#define OUTLIERS {y.outliers}",
        "#define JUNK 1234567891",
        "struct method { const char *name; void (*kernel)(const input_t *, output_t *); };",
        "static const struct method methods[] = {",
        *(f'    {{"{method}", {code.name}}},' for method, code in kernels.items()),
        "};",
        f"static const input_t x[] = {_initializer(x.ravel())};",
        "/* A right y[r] lies between least[r] and most[r]. */",
        f"static const output_t least[] = {_initializer(least)};",
        f"static const output_t most[] = {_initializer(most)};",
    ]
    return "\n".join(lines) + "\n"


def _initializer(values: Array) -> str:
    texts = [value.hex() if isinstance(value, float) else str(value) for value in values.tolist()]
    return (
        "{\n"
        + "".join("    " + ", ".join(texts[at : at + 6]) + ",\n" for at in range(0, len(texts), 6))
        + "}"
    )
