"""Runs objects for microcontrollers under unicorn, and counts their modelled cycles.

    run = emulate(emit(T, dtype="int8", target="cortex-m4"), x)
    run.y, run.instructions, run.cycles, run.stack_bytes

An access outside x, y, the scratch, the stack and the object's own sections raises a CompileError. So does
an instruction of the FPU, unless the header says that the object needs it.
"""

from cse_compiler.base.extras import require

require("unicorn", "emulating a microcontroller")

from cse_compiler.emulator.calls import Run, emulate, emulate_function  # noqa: E402

__all__ = ["Run", "emulate", "emulate_function"]
