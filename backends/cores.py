"""How a 32-bit Arm or RISC-V core without vectors multiplies."""

import re
from dataclasses import dataclass
from functools import cache

from cse_compiler.backends.targets import Target

# llvmlite cannot list a CPU's features, but the instructions that LLVM picks for these lines show them.
_PROBE = """define i64 @probe(i32 %a, i32 %b, i8 %c, ptr %p) {
  %byte = sext i8 %c to i32
  %sum = add i32 %a, %byte
  %product = mul i32 %a, %b
  store volatile i32 %product, ptr %p
  store volatile i32 %sum, ptr %p
  %first = sext i32 %sum to i64
  %second = sext i32 %b to i64
  %wide = mul i64 %first, %second
  ret i64 %wide
}"""


@dataclass(frozen=True)
class Core:
    is_arm: bool
    multiplies: bool
    multiplies_wide: bool  # to 64 bits
    has_dsp: bool  # Arm's instructions on two halfwords, such as smlad

    @property
    def is_thumb1(self) -> bool:
        """Eight handy registers, and two operands to most instructions."""
        return self.is_arm and not self.multiplies_wide


@cache
def small_core(target: Target) -> Core | None:
    """None for any other kind of machine."""
    is_arm = target.architecture.startswith(("thumb", "arm"))
    known = is_arm or target.architecture == "riscv32"
    if not known or target.vector_bytes or target.pointer_bytes != 4 or target.big_endian:
        return None
    used = set(re.findall(r"^\t(\w+)", target.generate(_PROBE, "assembly").decode(), re.MULTILINE))
    return Core(is_arm, bool(used & {"mul", "muls"}), bool(used & {"smull", "mulh"}), "sxtab" in used)
