"""Which cores the emulator runs, and as which of unicorn's."""

import re

from unicorn import arm_const

from cse_compiler.backends.cores import Core
from cse_compiler.backends.targets import NAMED, Target, find_target
from cse_compiler.base.errors import CompileError

# Unicorn faults on these instructions, or runs them as older ones that had the same encodings.
_UNKNOWN_TO_UNICORN = re.compile(r"armv8\.1-m|_(zb|zcb|zcm|zicond|x)")


def emulated_core(name: str) -> Core:
    target = find_target(name)
    if not is_emulated(target):
        known = ", ".join(one.name for one in NAMED.values() if is_emulated(one))
        raise CompileError(f"the emulator runs {known} and such cores by their triples, but not {name!r}")
    assert target.core is not None
    return target.core


def arm_model(core: Core) -> int:
    """The oldest that has the core's instructions, so that one from a later core faults."""
    if core.architecture.startswith("armv8-m"):
        name = "M33"
    else:
        name = "M0" if core.is_thumb1 else "M7" if core.has_double_fpu else "M4" if core.has_dsp else "M3"
    return int(getattr(arm_const, f"UC_CPU_ARM_CORTEX_{name}"))


def is_emulated(target: Target) -> bool:
    if target.hosted or not target.architecture.startswith(("thumb", "riscv")) or not target.core:
        return False
    return not _UNKNOWN_TO_UNICORN.search(target.core.architecture)
