"""Thumb and RISC-V instructions as bytes, for inner loops that need every register and Arm's ldm."""

from cse_compiler.backends.codegen.assemblers.base import Assembler
from cse_compiler.backends.codegen.assemblers.riscv import RiscVAssembler
from cse_compiler.backends.codegen.assemblers.thumb import ThumbAssembler
from cse_compiler.backends.targets import Target


def assembler_for(target: Target) -> Assembler | None:
    """A new assembler, if one serves the target."""
    if target.hosted or target.becomes_c or not (core := target.core):
        return None
    if not core.is_arm:
        return RiscVAssembler(core.has_compressed, many=not core.is_rve)
    is_served = target.architecture.startswith("thumb") and core.has_sign_extension  # from ARMv6 on
    return ThumbAssembler(is_thumb2=not core.is_thumb1) if is_served else None
