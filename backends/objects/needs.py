"""What an object for a microcontroller needs of the program around it, as its header tells."""

import re
import textwrap
from collections.abc import Sequence

from cse_compiler.backends.targets import Target

FPU, UNALIGNED_ACCESS, LIBGCC = "FPU", "UNALIGNED_ACCESS", "LIBGCC"

_INSTRUCTION = re.compile(r"^\t([a-z][\w.]*.*?)\s*(?:[@#] .*)?$", re.M)


def instructions_of(assembly: str) -> list[str]:
    return _INSTRUCTION.findall(assembly)


def needs_of(llvm_ir: str, assembly: str, helpers: Sequence[str], target: Target) -> dict[str, str]:
    """Each need, with what the firmware must do about it. They are read from the code that LLVM made."""
    if not (core := target.bare_core):
        return {}
    needs, instructions = {}, instructions_of(assembly)
    if floats := [one for one in instructions if re.match("v" if core.is_arm else "f(?!ence)", one)]:
        is_double = any(re.match(r"\S*\.(f64|d)\b", one) for one in floats)
        switch = "CP10 and CP11 in CPACR" if core.is_arm else "FS in mstatus"
        needs[FPU] = (
            f"This code uses the FPU{', in double precision' * is_double}. "
            f"Switch it on before the first call ({switch}), or the core faults."
        )
    # LLVM also merges narrow accesses by itself. So the test is whether forbidding that changes the code.
    strict = target.with_flag("+strict-align" if core.is_arm else "-unaligned-scalar-mem")
    if core.loads_unaligned and instructions != instructions_of(
        strict.generate(llvm_ir, "assembly").decode()
    ):
        needs[UNALIGNED_ACCESS] = (
            "This code may load and store at unaligned addresses. Keep x, y, the scratch and the constants "
            f"in memory that allows it{', and leave UNALIGN_TRP in CCR off' * core.is_arm}."
        )
    if helpers:
        needs[LIBGCC] = (
            f"This code calls the compiler's runtime (-lgcc), which adds to its flash: {', '.join(helpers)}."
        )
    return needs


def needs_text(macro: str, needs: dict[str, str]) -> str:
    comments = {name: "\n * ".join(textwrap.wrap(advice, 100)) for name, advice in needs.items()}
    return "".join(f"\n/* {text} */\n#define {macro}_NEEDS_{name} 1\n" for name, text in comments.items())


def claimed(header: str) -> list[str]:
    return re.findall(rf"^#define \w+_NEEDS_({FPU}|{UNALIGNED_ACCESS}|{LIBGCC}) 1$", header, re.M)
