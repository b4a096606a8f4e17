"""A finished routine, as text that can join others in one module."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from cse_compiler.backends.codegen.program import Program
from cse_compiler.backends.network.layer import emit_layer, gathers
from cse_compiler.backends.network.routine import Routine
from cse_compiler.backends.network.step_routine import StepRoutine
from cse_compiler.backends.targets import Target
from cse_compiler.model.tensors import TensorGraph


@dataclass(frozen=True, eq=False)
class RoutineCode:
    definitions: str  # every name in them begins with "csec."
    declarations: tuple[str, ...]
    unseen_frames: dict[str, int]
    data: bytes
    scratch_bytes: int
    takes_count: bool
    cycles: float  # estimated, for one sample

    @classmethod
    def of(cls, code: Routine) -> "RoutineCode":
        code.finish()
        functions = code.module.functions
        return cls(
            "\n".join(str(one) for one in functions if not one.is_declaration),
            tuple(str(one) for one in functions if one.is_declaration),
            {one.name: one.stack_bytes for one in functions if hasattr(one, "stack_bytes")},
            bytes(code.memory.data),
            code.memory.scratch_bytes,
            code.takes_count,
            code.cycles or math.prod(code.y_type.shape) * (0.5 if code.target.vector_bytes else 10),
        )


def step_code(model: TensorGraph, name: str, target: Target) -> RoutineCode:
    code = StepRoutine(model, name, target)
    code.step.emit(code)
    return RoutineCode.of(code)


def layer_code(
    model: TensorGraph,
    name: str,
    program: Program,
    cycles: float,
    grouped: bool = False,
    emit: Callable[[Routine, Program], None] = emit_layer,
) -> RoutineCode:
    """With `grouped`, several samples go through the tile together, unless the vectors are patches."""
    code = Routine(model, name, program.target, grouped and not gathers(model.step(name)), program)
    code.cycles = cycles
    emit(code, program)
    return RoutineCode.of(code)
