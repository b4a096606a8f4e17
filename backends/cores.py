"""The features of an Arm or RISC-V core without vectors.

llvmlite cannot list a CPU's features. So LLVM compiles a few lines for the core, and the features are read
from the instructions and the build attributes in that assembly. A core's name therefore never matters.
"""

import re
from dataclasses import dataclass

PROBE = """define i64 @probe(i32 %a, i32 %b, i8 %c, ptr %p) {
  %byte = sext i8 %c to i32
  %sum = add i32 %a, %byte
  %product = mul i32 %a, %b
  store volatile i32 %product, ptr %p
  store volatile i32 %sum, ptr %p
  %unaligned = load volatile i32, ptr %p, align 1
  %single = load volatile float, ptr %p
  %single2 = fmul float %single, %single
  store volatile float %single2, ptr %p
  %double = load volatile double, ptr %p
  %double2 = fmul double %double, %double
  store volatile double %double2, ptr %p
  %first = sext i32 %sum to i64
  %second = sext i32 %b to i64
  %wide = mul i64 %first, %second
  ret i64 %wide
}"""
_CPU_ARCH, _VFP_ARGUMENTS = "6", "28"  # tags of Arm's build attributes
# By the value of the first tag, under gcc's names.
_ARM_ARCHITECTURES = {
    1: "armv4",
    2: "armv4t",
    3: "armv5t",
    4: "armv5te",
    5: "armv5tej",
    6: "armv6",
    7: "armv6kz",
    8: "armv6t2",
    9: "armv6k",
    10: "armv7",
    11: "armv6-m",
    12: "armv6s-m",
    13: "armv7e-m",
    16: "armv8-m.base",
    17: "armv8-m.main",
    21: "armv8.1-m.main",
}


@dataclass(frozen=True, kw_only=True)
class Core:
    is_arm: bool
    architecture: str  # such as armv7e-m or rv32i2p1_m2p0_c2p0; empty if it is not known
    multiplies: bool
    multiplies_wide: bool  # to 64 bits
    has_sign_extension: bool  # Arm's sxtb and sxth, which came with ARMv6
    has_dsp: bool  # Arm's instructions on two halfwords, such as smlad
    has_fpu: bool
    has_double_fpu: bool
    has_hard_float_abi: bool  # on Arm
    loads_unaligned: bool
    is_rve: bool  # RISC-V with 16 registers in place of 32
    has_compressed: bool  # RISC-V's 16-bit instructions

    @classmethod
    def read(cls, assembly: str, is_arm: bool) -> "Core":
        """From the assembly of PROBE."""
        used = set(re.findall(r"^\t(\w[\w.]*)", assembly, re.MULTILINE))
        tags = {tag: int(value) for tag, value in re.findall(r"\.eabi_attribute\s+(\d+), (\d+)", assembly)}
        isa = "".join(re.findall(r'\.attribute\s+5, "(.*)"', assembly))
        return cls(
            is_arm=is_arm,
            architecture=isa or _ARM_ARCHITECTURES.get(tags.get(_CPU_ARCH, 0), ""),
            multiplies=bool(used & {"mul", "muls", "mulw"}),
            multiplies_wide=bool(used & {"smull", "mulh"}),
            has_sign_extension=bool(used & {"sxtb", "sxtab"}),
            has_dsp="sxtab" in used,
            has_fpu=bool(used & {"vmul.f32", "fmul.s"}),
            has_double_fpu=bool(used & {"vmul.f64", "fmul.d"}),
            has_hard_float_abi=tags.get(_VFP_ARGUMENTS) == 1,
            loads_unaligned=not used & {"ldrb", "ldrb.w", "lbu"},
            is_rve=isa[4:5] == "e",
            has_compressed=bool(re.search(r"_(c|zca)\d", isa)),
        )

    @property
    def is_thumb1(self) -> bool:
        """Most instructions take two operands, and reach only eight registers."""
        return self.is_arm and not self.multiplies_wide

    @property
    def registers(self) -> int:
        """How many are left for a kernel's values, beside its pointers and counters."""
        return 6 if self.is_thumb1 else 8 if self.is_rve else 12
